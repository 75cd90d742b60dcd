"""The options for masses and exports, which `run` and `analyze` share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer

from akfcore.errors import InputError
from akfcore.mass import DA_PER_UNIT, Device, Particle, Segment, Selection, Spectrum, parse_mass
from akfcore.mass.calibration import find_calibration
from akfcore.mass.device import GeometryName
from akfcore.mass.units import parse_mass_range
from akfcore.results import Event
from app.cli.groups import option
from app.cli.output import console, print_table
from app.devices import load_device, load_if_possible
from app.export import Display, peak_table, write_events, write_masses, write_peaks, write_spectrum
from app.figures import image_format
from app.mass_figures import write_position_plot, write_spectrum_plot
from app.runs import OtherFile, Run, find_segment
from app.targets import check_targets

T = TypeVar("T")
Text = str | None
Writer = Callable[[Path, Spectrum, Display], None]
FileReader = Callable[[Path], OtherFile]

_OTHER = "FILE|SEGMENT|FROM,TO"


@dataclass(frozen=True)
class MassOptions:
    """Each field is one option."""

    geometry: Annotated[Text, option("NAME", f"One of {', '.join(get_args(GeometryName))}.")] = None
    device_mass_kg: Annotated[float | None, option("KG", "Total mass of the device.")] = None
    device_mass_uncertainty: Annotated[float | None, option("FRACTION", "Its relative error.")] = None
    bare_resonances: Annotated[Text, option("HZ,HZ", "The resonances at that mass (at the first event).")] = (
        None
    )
    known_mass: Annotated[
        Text, option("MASS", "Find the device's mass from a known species, as in 800kDa.", "--calibrate")
    ] = None
    mode_numbers: Annotated[Text, option("N,N", "Which modes are tracked, as in 1,3 or 1x1,2x1,1x2.")] = None
    mode_shapes: Annotated[
        Path | None, option("FILE", "For the geometry table: a table or COMSOL's export.")
    ] = None
    landing_face: Annotated[Text, option("+x|-x|+y|...", "Where particles land on a COMSOL model.")] = None
    fingerprint: Annotated[
        Path | None, option("FILE", "Weigh with this, and no geometry or device mass.")
    ] = None
    position: Annotated[Text, option("X[,Y]", "Where the particles land, if known, as a fraction.")] = None
    positions: Annotated[Text, option("FROM,TO", "Positions kept in the spectrum.")] = None
    max_uncertainty: Annotated[float | None, option("FRACTION", "Largest sigma over mass kept.")] = None
    hide_flags: Annotated[
        Text, option("FLAG,FLAG", "Flags left out of the spectrum (desorption,searched).")
    ] = None
    exclude: Annotated[str, option("ID,ID", "Events left out of the spectrum.")] = ""
    time_range: Annotated[Text, option("FROM,TO", "Times kept in the spectrum, in seconds.")] = None
    segment: Annotated[Text, option("NAME", "Keep only this segment, or this one of several files.")] = None
    blank: Annotated[Text, option(_OTHER, "Subtract this, at equal exposure.")] = None
    overlay: Annotated[Text, option(_OTHER, "Draw this over the spectrum, at equal exposure.")] = None
    mass_unit: Annotated[Text, option("UNIT", f"One of {', '.join(DA_PER_UNIT)}.")] = None
    mass_range: Annotated[Text, option("FROM,TO", "The spectrum's axis, as in 700kDa,1MDa.")] = None
    histogram: Annotated[bool, typer.Option("--histogram", help="Export the spectrum as counts.")] = False
    events_csv: Annotated[Path | None, option("CSV", "Write every event.")] = None
    spectrum_csv: Annotated[Path | None, option("CSV", "Write the mass spectrum.")] = None
    peaks_csv: Annotated[Path | None, option("CSV", "Write the peak table.")] = None
    masses_csv: Annotated[Path | None, option("CSV", "Write the masses for mass-photometry tools.")] = None
    spectrum_plot: Annotated[Path | None, option("PNG|SVG|PDF", "Draw the mass spectrum.")] = None
    position_plot: Annotated[Path | None, option("PNG|SVG|PDF", "Draw where the particles landed.")] = None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.events_csv, *(path for path, _ in self.writers)) if path]

    def check(
        self,
        overwrite: bool,
        others: Iterable[Path | None] = (),
        segments: Sequence[Segment] = (),
        reads_files: bool = True,
    ) -> None:
        """Refuse a mistake before the work starts. `others` are the command's own inputs and outputs."""
        _ = self.selection(Selection(), segments), self._display, self._known_mass_da
        for plot in filter(None, (self.spectrum_plot, self.position_plot)):
            image_format(plot)
        compared = [self._other(name, segments) for name in ("blank", "overlay") if getattr(self, name)]
        files = [other for other in compared if isinstance(other, Path)]
        if files and not reads_files:
            raise InputError("A run is not compared with a file: record it, and give both to `analyze`.")
        check_targets(self.outputs, [*others, self.mode_shapes, self.fingerprint, *files], overwrite)

    def device(self, base: Device, beside: Path | None = None) -> Device:
        """`base`, with what the options override and its file read.

        `beside` is the recording or analysis that `base` comes from. Its events are then not lost to a
        missing file of mode shapes or fingerprint: a warning names it.
        """
        position = _split("--position", self.position or "", float)
        if len(position) > 2 or (len(position) == 2 and not max(position) <= 1):
            raise InputError(f"--position cannot be {self.position!r}: give one fraction, or two by a comma.")
        given = {
            "geometry": self.geometry or (self.mode_shapes and "table"),
            "mass_kg": self.device_mass_kg,
            "mass_uncertainty": self.device_mass_uncertainty,
            "bare_hz": self.bare_resonances and _split("--bare-resonances", self.bare_resonances, float),
            "mode_numbers": self.mode_numbers and _split("--mode-numbers", self.mode_numbers, str),
            "mode_shapes": self.mode_shapes,
            "landing_face": self.landing_face,
            "fingerprint": self.fingerprint,
            **dict(zip(("position", "position_y"), position, strict=False)),
        }
        if given["geometry"] and self.fingerprint:
            raise InputError("A fingerprint takes the place of a geometry: give one or the other.")
        if self.mode_shapes and given["geometry"] != "table":
            raise InputError("--mode-shapes is for --geometry table: leave one of them out.")
        # What is typed must not be overruled by a stored fingerprint, nor tied to another mass's frequencies.
        stale: dict[str, Any] = {"fingerprint": None} if given["geometry"] else {}
        stale |= {"bare_hz": ()} if self.device_mass_kg else {}
        device = base.replace(**stale | {name: value for name, value in given.items() if value is not None})
        if len(position) > device.dimensions == 1 and device.geometry != "table":
            raise InputError(
                f"A {device.geometry} has one coordinate: give --position one fraction, as in 0.5."
            )
        if self.known_mass and (device.fingerprint or device.geometry is None):
            raise InputError("--calibrate needs --geometry. A fingerprint has its own calibration.")
        needs_masses = bool(self.writers or self.blank or self.overlay)
        if needs_masses and not (device.can_weigh or self.known_mass):
            raise InputError(
                "A spectrum needs masses: give --geometry with --device-mass-kg or --calibrate, or "
                "--fingerprint."
            )
        typed = needs_masses or self.geometry or self.mode_shapes or self.fingerprint
        device = (load_if_possible if beside and not typed else load_device)(device, beside)
        if self.geometry in ("membrane", "table") and (fault := device.shape_obstacle(1)):
            raise InputError(fault)
        return device

    def calibrated(
        self, device: Device, events: Iterable[Event], selection: Selection
    ) -> tuple[Device, list[str]]:
        """The device after any calibration, and its warnings. Which peak it took is said on standard error.

        If it fails, the events are not lost, but the device weighs nothing: a rough mass is no calibration.
        """
        if not (known_da := self._known_mass_da):
            return device, []
        try:
            calibration = find_calibration(events, device, known_da, selection)
        except InputError as error:
            return Device(), [f"The calibration failed, so there are no masses. {error}"]
        console(stderr=True).print(calibration.choice, soft_wrap=True)
        return calibration.device, list(calibration.warnings)

    def selection(self, base: Selection, segments: Sequence[Segment] = ()) -> Selection:
        """`base`, with what the options override. Exclusions add to its own."""
        changes: dict[str, Any] = {"excluded": base.excluded | set(_split("--exclude", self.exclude, int))}
        if self.positions:
            changes["position_min"], changes["position_max"] = _range("--positions", self.positions)
        if self.max_uncertainty is not None:
            changes["max_uncertainty"] = self.max_uncertainty
        if self.hide_flags is not None:
            changes["hidden_flags"] = _split("--hide-flags", self.hide_flags, str)
        if self.time_range:
            changes["time_from_s"], changes["time_to_s"] = _range("--time-range", self.time_range)
        if self.segment is None:
            return base.replace(**changes)
        if not self.segment:
            return base.during(None).replace(**changes)
        if self.time_range:
            raise InputError("--segment and --time-range both choose the times: give one or the other.")
        segment = next((segment for segment in segments if segment.name == self.segment), None)
        if segment is None:
            raise InputError(f"There is no segment {self.segment!r}. {_list_segments(segments)}")
        return base.replace(**changes).during(segment)

    def results(
        self,
        run: Run,
        device: Device,
        segments: Sequence[Segment] = (),
        read_file: FileReader | None = None,
        selection: Selection | None = None,
    ) -> "MassResults":
        """The spectrum that the options ask for. `selection` is a saved one, which they override."""
        if self.exclude and len({particle.source for particle in run.particles}) > 1:
            raise InputError("--exclude takes the ids of one file's events: give one file at a time.")
        chosen = self.selection(selection or Selection(), segments)
        spectrum, display = run.spectrum(chosen, self.segment or ""), self._display
        warnings: list[str] = []

        def compared(name: str) -> Spectrum:
            other = self._other(name, segments)
            if isinstance(other, Segment):
                found = run.segment(chosen, other)
            else:
                assert read_file
                file = read_file(other)
                warnings.extend(file.warnings)
                found = file.spectrum(device, chosen)
            spectrum.scale_of(found)
            return found

        # A night's events must not be lost to a comparison that failed.
        try:
            if self.blank:
                spectrum = spectrum.minus(compared("blank"))
            if self.overlay:
                display = replace(display, overlay=compared("overlay"))
        except InputError as error:
            warnings.append(f"No comparison was made. {error}")
        return MassResults(self, run.particles, device, chosen, spectrum, display, warnings)

    def _other(self, name: str, segments: Sequence[Segment]) -> Segment | Path:
        """What --blank or --overlay names."""
        text = getattr(self, name)
        if segment := find_segment(text, segments):
            return segment
        if Path(text).is_file():
            return Path(text)
        raise InputError(
            f"--{name} {text!r} is no file, segment or range of times such as 0,60. "
            f"{_list_segments(segments)}"
        )

    @property
    def writers(self) -> list[tuple[Path, Writer]]:
        writers: list[tuple[Path | None, Writer]] = [
            (self.spectrum_csv, write_spectrum),
            (self.peaks_csv, write_peaks),
            (self.masses_csv, write_masses),
            (self.spectrum_plot, write_spectrum_plot),
            (self.position_plot, write_position_plot),
        ]
        return [(path, write) for path, write in writers if path]

    @property
    def _known_mass_da(self) -> float | None:
        return None if self.known_mass is None else parse_mass(self.known_mass)

    @property
    def _display(self) -> Display:
        range_da = parse_mass_range(self.mass_range) if self.mass_range else None
        return Display(self.mass_unit, self.histogram, range_da)


@dataclass(frozen=True)
class MassResults:
    """What a command found. `warnings` are those of a comparison, for the caller to add to its own."""

    options: MassOptions
    particles: Sequence[Particle]
    device: Device
    selection: Selection
    spectrum: Spectrum
    display: Display
    warnings: list[str]

    @property
    def calibration_failed(self) -> bool:
        return bool(self.options.known_mass) and not self.device.can_weigh

    def summary(self) -> dict[str, Any]:
        """Entries for the JSON object."""
        return {
            "device_mass_kg": self.device.total_mass_kg,
            "device_mass_uncertainty": self.device.mass_uncertainty,
            "peaks": [asdict(peak) for peak in self.spectrum.peaks],
            "left_out": dict(self.spectrum.left_out),
            "exposure_s": self.spectrum.exposure_s or None,
        }

    def print(self) -> None:
        if all(particle.mass_da is None for particle in self.particles):
            return
        if self.options.known_mass:
            mass_kg, uncertainty = self.device.total_mass_kg, self.device.mass_uncertainty
            console().print(f"Calibrated device mass: {mass_kg:.5g} kg ± {uncertainty:.2%}")
        console().print(f"In the spectrum: {self.spectrum.describe(self.display.range_da)}")
        if self.spectrum.peaks:
            print_table(*peak_table(self.spectrum, self.display.unit))

    def export(self) -> None:
        """Write the files that were asked for. `check` has already guarded those that exist."""
        if self.options.events_csv:
            write_events(self.options.events_csv, self.particles, self.selection)
        for path, write in () if self.calibration_failed else self.options.writers:
            write(path, self.spectrum, self.display)


def _list_segments(segments: Sequence[Segment]) -> str:
    if not segments:
        return "Segments are named in the window, and kept in a saved analysis or a recording."
    return f"The segments are {', '.join(repr(segment.name) for segment in segments)}."


def _split(option: str, text: str, convert: Callable[[str], T]) -> list[T]:
    try:
        return [convert(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        kind = "whole numbers" if convert is int else "numbers"
        raise InputError(f"{option} cannot be {text!r}: give {kind}, parted by commas.") from None


def _range(option: str, text: str) -> tuple[float, float]:
    ends = _split(option, text, float)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{option} cannot be {text!r}: give two values, the lower first, parted by a comma.")
    return ends[0], ends[1]
