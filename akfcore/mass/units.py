"""Units of mass. Every mass is held in daltons."""

import math
import re

from akfcore.errors import InputError

KG_PER_DA = 1.66053906892e-27
DA_PER_UNIT = {
    "Da": 1.0,
    "kDa": 1e3,
    "MDa": 1e6,
    "GDa": 1e9,
    "zg": 1e-24 / KG_PER_DA,
    "ag": 1e-21 / KG_PER_DA,
    "fg": 1e-18 / KG_PER_DA,
    "pg": 1e-15 / KG_PER_DA,
    "ng": 1e-12 / KG_PER_DA,
}


def da_per(unit: str) -> float:
    if unit not in DA_PER_UNIT:
        raise InputError(f"{unit!r} is not a unit of mass: use one of {', '.join(DA_PER_UNIT)}.")
    return DA_PER_UNIT[unit]


def unit_for(mass_da: float) -> str:
    """The multiple of the dalton in which this mass reads best."""
    return next((unit for unit in ("GDa", "MDa", "kDa") if abs(mass_da) >= 10 * DA_PER_UNIT[unit]), "Da")


def format_mass(mass_da: float, sigma_da: float | None = None, unit: str | None = None) -> str:
    """Such as "801.3 ± 7.9 kDa": the sigma has two digits, and the mass the same last place."""
    unit = unit or unit_for(mass_da)
    mass = mass_da / da_per(unit)
    if not sigma_da:
        return f"{mass:.5g} {unit}"
    sigma = sigma_da / da_per(unit)
    places = max(0, 1 - math.floor(math.log10(sigma)))
    return f"{mass:.{places}f} ± {sigma:.{places}f} {unit}"


def check_known_mass(mass_da: float) -> None:
    if not 0 < mass_da < math.inf:
        raise InputError(f"The known mass cannot be {mass_da:g} Da: it must be above zero.")


def parse_mass(text: str) -> float:
    """Daltons from text such as "800 kDa" or "1.3ag". A bare number is refused, not guessed at."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+)\s*([A-Za-z]+)\s*", text)
    if match is None or not 0 < float(match[1]) < 1e30:
        raise InputError(f"{text!r} is not a mass: give a number above zero and its unit, such as 800kDa.")
    return float(match[1]) * da_per(match[2])


def parse_mass_range(text: str) -> tuple[float, float]:
    """Daltons from text such as "700kDa,1MDa". The lower end may be zero."""
    ends = [0.0 if re.fullmatch(r"\s*0\s*[A-Za-z]*\s*", end) else parse_mass(end) for end in text.split(",")]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(
            f"The range of masses cannot be {text!r}: give two, the lower first, parted by a comma."
        )
    return ends[0], ends[1]
