"""The resonator as a balance: its geometry, its mass and which of its modes are tracked."""

import math
import re
from functools import lru_cache
from pathlib import PurePath
from typing import Any, Literal, Self

import numpy as np
from pydantic import InstanceOf, field_serializer, field_validator, model_validator

from akfcore.errors import InputError
from akfcore.mass.fingerprint import Fingerprint
from akfcore.mass.geometry import Surface
from akfcore.mass.loads import LOWEST_RESONANCE_HZ, are_resonances
from akfcore.mass.shapes import Beam, Cantilever, Membrane, String, tension_from
from akfcore.mass.tables import Face, ModeShapes, Table
from akfcore.mode import MAX_MODES
from akfcore.params import Params, setting
from akfcore.results import Event

GeometryName = Literal["clamped-beam", "cantilever", "string", "tensioned-beam", "membrane", "table"]

_HIGHEST_MODE = 20
_NODE_RESPONSE = 1e-3


def _dimension(label: str, unit: str) -> float | None:
    return setting(
        None,
        label=label,
        unit=unit,
        group="Dimensions",
        blank="not given",
        gt=0,
        help="Length, width, thickness and density give the device's mass when that is left blank.",
    )


class Device(Params):
    """Masses need a fingerprint, or else a geometry and the device's mass.

    `mode_shapes` and `fingerprint` weigh only as objects. In a rig file each is the name of its file, which
    the application reads.
    """

    geometry: GeometryName | None = setting(
        None, label="Geometry", group="Device", blank="no masses", help="Sets the mode shapes."
    )
    mass_kg: float | None = setting(
        None,
        label="Device mass",
        unit="kg",
        group="Device",
        blank="from dimensions",
        gt=0,
        le=1,
        help="Total mass of the suspended part, not a mode's effective mass.",
    )
    mass_uncertainty: float = setting(
        0.0,
        label="Mass uncertainty",
        group="Device",
        ge=0,
        le=1,
        help="Relative standard error of the device's mass, such as 0.05. "
        "It enters each particle's sigma and each peak's centre, and does not widen the spectrum.",
    )
    mode_numbers: tuple[int | str, ...] = setting(
        tuple(range(1, MAX_MODES + 1)),
        label="Mode numbers",
        group="Device",
        min_length=1,
        max_length=MAX_MODES,
        help="Which mode of the device each tracked mode is, in their order. 1 is the fundamental. "
        "A membrane's are pairs, such as 1x1, 2x1, 1x2.",
    )
    position: float | None = setting(
        None,
        label="Stated position",
        group="Device",
        blank="unknown",
        ge=0,
        le=1,
        help="Where every particle is known to land, as a fraction of the length from the clamp. "
        "Left blank, several modes fit the position and one mode gives a lower bound on the mass.",
    )
    position_y: float | None = setting(
        None,
        label="Stated position in y",
        group="Device",
        blank="unknown",
        ge=0,
        le=1,
        help="The second coordinate of the stated position, on a device of two dimensions.",
    )
    mode_shapes: str | InstanceOf[ModeShapes] | None = setting(
        None,
        label="Mode shapes",
        group="Device",
        blank="no file",
        help="For the geometry table: a file with the columns x, optionally y, and phi_1, phi_2 and so on, "
        "or COMSOL's export of the displacements.",
    )
    landing_face: Face | None = setting(
        None,
        label="Landing face",
        group="Device",
        blank="top of the thinnest side",
        help="The face of a COMSOL model on which particles land: +x is that of greatest x.",
    )
    fingerprint: str | InstanceOf[Fingerprint] | None = setting(
        None,
        label="Fingerprint",
        group="Device",
        blank="no file",
        help="A fingerprint of this device, learnt from a known species. It replaces the geometry and the "
        "mass.",
    )
    bare_hz: tuple[float, ...] = setting(
        (),
        label="Bare resonances",
        unit="Hz",
        group="Device",
        blank="at first event",
        max_length=MAX_MODES,
        help="The resonances when the device had the mass above. What has landed since is counted from them.",
    )
    length_m: float | None = _dimension("Length", "m")
    width_m: float | None = _dimension("Width", "m")
    thickness_m: float | None = _dimension("Thickness", "m")
    density_kg_per_m3: float | None = _dimension("Density", "kg/m³")

    @field_validator("mode_numbers", mode="before")
    @classmethod
    def _read_mode_numbers(cls, given: Any) -> Any:
        return [_mode_number(entry) for entry in given] if isinstance(given, list | tuple) else given

    @field_validator("mode_shapes", "fingerprint", mode="before")
    @classmethod
    def _name_the_file(cls, given: Any) -> Any:
        if isinstance(given, str | PurePath):
            return str(given) or None
        if given is None or isinstance(given, ModeShapes | Fingerprint):
            return given
        raise InputError(f"{given!r} is not the name of a file: put one in quotes.")

    @field_serializer("mode_shapes", "fingerprint")
    def _store_the_files_name(self, value: object) -> str | None:
        return str(value or "") or None

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if len(set(self.mode_numbers)) < len(self.mode_numbers):
            raise InputError(f"mode_numbers cannot be {list(self.mode_numbers)}: give different numbers.")
        if not are_resonances(self.bare_hz):
            raise InputError(f"The bare resonances must be in Hz, and {LOWEST_RESONANCE_HZ:g} Hz or more.")
        if self.total_mass_kg is not None and not 0 < self.total_mass_kg <= 1:
            raise InputError(
                f"The dimensions give a device of {self.total_mass_kg:.3g} kg: give them in metres."
            )
        return self

    @property
    def total_mass_kg(self) -> float | None:
        """The mass typed in, or else that of the dimensions when all four are given."""
        factors = (self.length_m, self.width_m, self.thickness_m, self.density_kg_per_m3)
        given = [factor for factor in factors if factor is not None]
        return self.mass_kg or (math.prod(given) if len(given) == len(factors) else None)

    @property
    def can_weigh(self) -> bool:
        """Whether it has a fingerprint, or a geometry and a mass. `obstacle` looks closer."""
        return bool(self.fingerprint or (self.geometry and self.total_mass_kg))

    @property
    def dimensions(self) -> int:
        """How many coordinates a position has."""
        if self.fingerprint or self.geometry is None:
            return 0
        if self.geometry == "table" and isinstance(self.mode_shapes, ModeShapes):
            return self.mode_shapes.position.shape[1]
        return 2 if self.geometry == "membrane" else 1

    @property
    def stated_position(self) -> tuple[float, ...]:
        """As many of its coordinates as are given and apply."""
        given = (self.position, self.position_y)[: self.dimensions]
        return tuple(coordinate for coordinate in given if coordinate is not None)

    def starting_from(self, event: Event | None) -> Self:
        """The device, with the resonances before this event as its bare ones unless it has some already."""
        if self.bare_hz or event is None or not are_resonances(event.before_hz):
            return self
        return self.model_copy(update={"bare_hz": tuple(event.before_hz)})

    def with_files_in(self, folder: PurePath) -> Self:
        """The device, with the relative names of its files taken to start in that folder."""
        names = {field: getattr(self, field) for field in ("mode_shapes", "fingerprint")}
        return self.model_copy(
            update={field: str(folder / name) for field, name in names.items() if isinstance(name, str)}
        )

    def surface(self, modes: int) -> Surface:
        """The responses of the first `modes` tracked modes. A tension comes from `bare_hz`."""
        assert self.geometry
        numbers = self.mode_numbers[:modes]
        tension = 0.0
        if self.geometry == "tensioned-beam" and self.bare_hz:
            tension = tension_from(numbers, self.bare_hz[:modes])
        return _surface(self.geometry, numbers, tension, self.mode_shapes)

    def obstacle(self, modes: int) -> str | None:
        """Why events with this many modes cannot be weighed, and the remedy. None if they can."""
        if isinstance(self.fingerprint, str):
            return _unread("fingerprint", self.fingerprint)
        if self.fingerprint:
            if self.fingerprint.modes != modes:
                return (
                    f"The fingerprint is of {self.fingerprint.modes} modes, not {modes}: track the same "
                    "modes."
                )
            return None
        if self.geometry is None:
            return "Masses need the device's geometry, or a fingerprint of it."
        if self.total_mass_kg is None:
            return (
                "Masses need the device's mass: type it in, give its length, width, thickness "
                "and density, or calibrate on a known species."
            )
        if len(self.mode_numbers) < modes:
            return f"{modes} modes are tracked: give a mode number for each, not {len(self.mode_numbers)}."
        if 0 < len(self.bare_hz) < modes:
            return f"{modes} modes are tracked: give a bare resonance for each, or none."
        return self.shape_obstacle(modes) or self._position_obstacle(modes)

    def shape_obstacle(self, modes: int) -> str | None:
        """The part of `obstacle` that concerns the mode numbers and the mode shapes."""
        numbers = self.mode_numbers[:modes]
        if self.geometry == "membrane":
            if all(isinstance(number, str) for number in numbers):
                return None
            return "A membrane's mode numbers are pairs: give one for each tracked mode, such as 1x1,2x1,1x2."
        if not all(isinstance(number, int) for number in numbers):
            return "Only a membrane's mode numbers are pairs: give plain numbers, such as 1,2,3."
        if self.geometry == "tensioned-beam" and len(numbers) < 2:
            return "A beam's tension follows from the frequencies of two modes or more: track a second one."
        if self.geometry != "table":
            return None
        if self.mode_shapes is None:
            return "The geometry table needs a file of mode shapes."
        if isinstance(self.mode_shapes, str):
            return _unread("mode shapes", self.mode_shapes)
        if (highest := max(map(int, numbers))) > self.mode_shapes.modes:
            return f"The mode shapes end at mode {self.mode_shapes.modes}: add mode {highest} to the file."
        return None

    def _position_obstacle(self, modes: int) -> str | None:
        position = self.stated_position
        if not position:
            return None
        if len(position) < self.dimensions:
            return "A position on this device has two coordinates: state both, or none."
        if self.surface(modes).response(np.array(position)).max() < _NODE_RESPONSE:
            place = ", ".join(f"{coordinate:g}" for coordinate in position)
            return f"No tracked mode moves at the stated position {place}: state another, or none."
        return None


def _unread(kind: str, name: str) -> str:
    return (
        f"Masses need the {kind} in {name}, which could not be read. If the file has moved, give its new "
        "place."
    )


def _mode_number(entry: object) -> int | str:
    """A whole number, or a pair in the form "2x1"."""
    text = str(int(entry) if isinstance(entry, float) and entry.is_integer() else entry)
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[xX×]\s*(\d{1,9})\s*)?", text)
    parts = [int(part) for part in match.groups() if part] if match else []
    if not parts or not all(1 <= part <= _HIGHEST_MODE for part in parts):
        raise InputError(
            f"{entry!r} is no mode number: give whole numbers from 1 to {_HIGHEST_MODE}, or pairs such as "
            "2x1."
        )
    return parts[0] if len(parts) == 1 else f"{parts[0]}x{parts[1]}"


@lru_cache(maxsize=16)
def _surface(name: GeometryName, numbers: tuple[Any, ...], tension: float, shapes: Any) -> Surface:
    """This is the one place where a geometry's name becomes an object."""
    match name:
        case "clamped-beam" | "tensioned-beam":
            return Beam(numbers, tension)
        case "cantilever":
            return Cantilever(numbers)
        case "string":
            return String(numbers)
        case "membrane":
            return Membrane([[int(part) for part in number.split("x")] for number in numbers])
        case "table":
            return Table(shapes, numbers)
