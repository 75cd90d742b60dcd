"""The resonator as a balance: its geometry, its mass and which of its modes are tracked."""

import math
from typing import Self

from pydantic import model_validator

from akfcore.errors import InputError
from akfcore.mass.shapes import Geometry, response
from akfcore.mode import MAX_MODES
from akfcore.params import Params, setting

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
    """Masses need a geometry and the device's mass, typed in or from its dimensions and density."""

    geometry: Geometry | None = setting(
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
    mode_numbers: tuple[int, ...] = setting(
        (1, 2, 3, 4),
        label="Mode numbers",
        group="Device",
        min_length=1,
        max_length=MAX_MODES,
        help="Which flexural mode each tracked mode is, in their order. 1 is the fundamental.",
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
    length_m: float | None = _dimension("Length", "m")
    width_m: float | None = _dimension("Width", "m")
    thickness_m: float | None = _dimension("Thickness", "m")
    density_kg_per_m3: float | None = _dimension("Density", "kg/m³")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        numbers = self.mode_numbers
        if len(set(numbers)) < len(numbers) or not all(1 <= number <= _HIGHEST_MODE for number in numbers):
            raise InputError(
                f"mode_numbers cannot be {list(numbers)}: give different numbers from 1 to {_HIGHEST_MODE}."
            )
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

    def obstacle(self, modes: int) -> str | None:
        """Why events with this many modes cannot be weighed, and the remedy. None if they can."""
        if self.geometry is None:
            return "Masses need the device's geometry: choose clamped-beam, cantilever or string."
        if self.total_mass_kg is None:
            return (
                "Masses need the device's mass: type it in, give its length, width, thickness "
                "and density, or calibrate on a known species."
            )
        if len(self.mode_numbers) < modes:
            return f"{modes} modes are tracked: give a mode number for each, not {len(self.mode_numbers)}."
        if (
            self.position is not None
            and response(self.geometry, self.mode_numbers[:modes], self.position).max() < _NODE_RESPONSE
        ):
            return f"No tracked mode moves at the stated position {self.position:g}: state another, or none."
        return None
