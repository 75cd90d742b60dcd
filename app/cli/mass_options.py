"""The options for masses and exports, which `run` and `analyze` share."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from akfcore.errors import InputError
from akfcore.mass import DA_PER_UNIT, Device, Particle, Selection, Spectrum, calibrate, parse_mass
from akfcore.results import Event
from app.cli.output import console, print_table
from app.export import (
    Display,
    image_format,
    write_events,
    write_position_plot,
    write_spectrum,
    write_spectrum_plot,
)
from app.targets import check_target

T = TypeVar("T")


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


@dataclass(frozen=True)
class MassOptions:
    """Each field is one option."""

    geometry: Annotated[str | None, _option("NAME", "clamped-beam, cantilever or string.")] = None
    device_mass_kg: Annotated[float | None, _option("KG", "Total mass of the device.")] = None
    device_mass_uncertainty: Annotated[float | None, _option("FRACTION", "Its relative error.")] = None
    known_mass: Annotated[
        str | None,
        _option("MASS", "Find the device's mass from the fullest peak, as in 800kDa.", "--calibrate"),
    ] = None
    mode_numbers: Annotated[str | None, _option("N,N", "Which modes are tracked, if not 1,2,...")] = None
    position: Annotated[float | None, _option("FRACTION", "Where the particles land, if known.")] = None
    positions: Annotated[str | None, _option("FROM,TO", "Positions kept in the spectrum.")] = None
    max_uncertainty: Annotated[float | None, _option("FRACTION", "Largest sigma over mass kept.")] = None
    hide_flags: Annotated[str, _option("FLAG,FLAG", "Flags left out of the spectrum (desorption).")] = (
        "desorption"
    )
    exclude: Annotated[str, _option("ID,ID", "Events left out of the spectrum.")] = ""
    mass_unit: Annotated[str | None, _option("UNIT", f"One of {', '.join(DA_PER_UNIT)}.")] = None
    mass_range: Annotated[str | None, _option("FROM,TO", "The spectrum's axis, as in 700kDa,1MDa.")] = None
    histogram: Annotated[bool, typer.Option("--histogram", help="Export the spectrum as counts.")] = False
    events_csv: Annotated[Path | None, _option("CSV", "Write every event.")] = None
    spectrum_csv: Annotated[Path | None, _option("CSV", "Write the mass spectrum.")] = None
    spectrum_plot: Annotated[Path | None, _option("PNG|SVG", "Draw the mass spectrum.")] = None
    position_plot: Annotated[Path | None, _option("PNG|SVG", "Draw mass against position.")] = None

    def check(self, overwrite: bool, others: Iterable[Path | None] = ()) -> None:
        """Refuse a mistake before the work starts. `others` are the command's own inputs and outputs."""
        _ = self._selection, self._display, self._known_mass_da
        for plot in filter(None, (self.spectrum_plot, self.position_plot)):
            image_format(plot)
        taken = {path.resolve() for path in others if path}
        for path in filter(None, (self.events_csv, *self._spectrum_paths)):
            if path.resolve() in taken:
                raise InputError(f"{path} is named twice: give each export a file of its own.")
            check_target(path, overwrite)
            taken.add(path.resolve())

    def device(self, base: Device) -> Device:
        """`base`, with what the options override."""
        given = {
            "geometry": self.geometry,
            "mass_kg": self.device_mass_kg,
            "mass_uncertainty": self.device_mass_uncertainty,
            "mode_numbers": self.mode_numbers and _split("--mode-numbers", self.mode_numbers, int),
            "position": self.position,
        }
        device = base.replace(**{name: value for name, value in given.items() if value is not None})
        if self.known_mass and device.geometry is None:
            raise InputError("--calibrate needs --geometry.")
        if any(self._spectrum_paths) and not (device.geometry and (device.total_mass_kg or self.known_mass)):
            raise InputError("A spectrum needs masses: give --geometry, and --device-mass-kg or --calibrate.")
        return device

    def calibrated(self, device: Device, events: Iterable[Event]) -> Device:
        known_da = self._known_mass_da
        return calibrate(events, device, known_da, self._selection) if known_da else device

    def summary(self, particles: Sequence[Particle], device: Device) -> dict[str, Any]:
        """Entries for the JSON object."""
        spectrum = self._spectrum(particles)
        return {
            "device_mass_kg": device.total_mass_kg,
            "device_mass_uncertainty": device.mass_uncertainty,
            "peaks": [asdict(peak) for peak in spectrum.peaks],
            "left_out": dict(spectrum.left_out),
        }

    def print_summary(self, particles: Sequence[Particle], device: Device) -> None:
        if all(particle.mass_da is None for particle in particles):
            return
        if self.known_mass:
            console().print(
                f"Calibrated device mass: {device.mass_kg:.5g} kg ± {device.mass_uncertainty:.2%}"
            )
        spectrum = self._spectrum(particles)
        console().print(f"In the spectrum: {spectrum.describe(self._display.range_da)}")
        if spectrum.peaks:
            unit = self.mass_unit or spectrum.unit
            print_table((spectrum.label, "FWHM", "Count"), [peak.texts(unit) for peak in spectrum.peaks])

    def export(self, particles: Sequence[Particle]) -> None:
        """Write the files that were asked for. `check` has already guarded those that exist."""
        writers = (write_spectrum, write_spectrum_plot, write_position_plot)
        spectrum = self._spectrum(particles)
        try:
            if self.events_csv:
                write_events(self.events_csv, particles, self._selection)
            for path, write in zip(self._spectrum_paths, writers, strict=True):
                if path:
                    write(path, spectrum, self._display)
        except OSError as error:
            raise InputError(f"Cannot write {error.filename or 'an export'}: {error.strerror}.") from None

    def _spectrum(self, particles: Sequence[Particle]) -> Spectrum:
        if self.exclude and len({particle.source for particle in particles}) > 1:
            raise InputError("--exclude takes the ids of one file's events: give one file at a time.")
        return Spectrum(particles, self._selection)

    @property
    def _spectrum_paths(self) -> tuple[Path | None, ...]:
        return self.spectrum_csv, self.spectrum_plot, self.position_plot

    @property
    def _known_mass_da(self) -> float | None:
        return None if self.known_mass is None else parse_mass(self.known_mass)

    @property
    def _selection(self) -> Selection:
        low, high = _range("--positions", self.positions or "0,1", float)
        return Selection(
            position_min=low,
            position_max=high,
            max_uncertainty=self.max_uncertainty,
            hidden_flags=_split("--hide-flags", self.hide_flags, str),
            excluded=_split("--exclude", self.exclude, int),
        )

    @property
    def _display(self) -> Display:
        range_da = _range("--mass-range", self.mass_range, parse_mass) if self.mass_range else None
        return Display(self.mass_unit, self.histogram, range_da)


def with_mass_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the command's parameter `masses: MassOptions` into one option for each field."""
    options = inspect.signature(MassOptions).parameters
    own = [one for one in inspect.signature(command).parameters.values() if one.name != "masses"]
    parameters = [one.replace(kind=inspect.Parameter.KEYWORD_ONLY) for one in (*own, *options.values())]

    @functools.wraps(command)
    def wrapped(**values: Any) -> None:
        masses = MassOptions(**{name: values.pop(name) for name in options})
        command(masses=masses, **values)

    # Typer reads both of these.
    vars(wrapped)["__signature__"] = inspect.Signature(parameters)
    wrapped.__annotations__ = {one.name: one.annotation for one in parameters}
    return wrapped


def _split(option: str, text: str, convert: Callable[[str], T]) -> list[T]:
    try:
        return [convert(part.strip()) for part in text.split(",") if part.strip()]
    except InputError:
        raise
    except ValueError:
        kind = "whole numbers" if convert is int else "numbers"
        raise InputError(f"{option} cannot be {text!r}: give {kind}, parted by commas.") from None


def _range(option: str, text: str, convert: Callable[[str], float]) -> tuple[float, float]:
    ends = _split(option, text, convert)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{option} cannot be {text!r}: give two values, the lower first, parted by a comma.")
    return ends[0], ends[1]
