"""From a heading such as `Time (ms)` or `phase_deg_2` to a quantity, a mode and a unit."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from drivers.files.source import Values
from drivers.files.wall_clock import DAY_S, MINUTES_FIRST, ORDERS

TIME_QUANTITIES = ("time", "timestamp", "date")
USUAL_UNITS = {"time": "s", "frequency": "hz", "shift": "hz", "centre": "hz", "drive": "hz"}
_SPELLINGS = {
    "time": "time, t, zeit, temps, seconds, datetime, date time, date and time, time of day, clock, uhrzeit",
    "date": "date, datum",
    "timestamp": "timestamp, time stamp, ticks",
    "x": "x, i, re, real, in phase, inphase, x amplitude",
    "y": "y, q, im, imag, imaginary, quadrature, y amplitude",
    "amplitude": "amplitude, amp, r, magnitude, mag, r amplitude",
    "phase": "phase, theta, phi, θ, φ",
    "frequency": "frequency, freq, f, frequenz",
    "shift": "shift, frequency shift, freq shift, df, δf, delta f",
    "centre": "centre, center, centre frequency, center frequency, centre freq, center freq",
    "drive": "drive, drive frequency, drive freq, f drive, excitation frequency, reference frequency, "
    "oscillator frequency",
    "excitation": "excitation, drive amplitude, excitation amplitude",
}
_QUANTITIES = {name: quantity for quantity, names in _SPELLINGS.items() for name in names.split(", ")}
_FILLER = re.compile(
    r"\b(demod(ulator)?|sample|mode|ch(annel)?|input|signal|lock ?in|oc( [md])?|pll|elapsed|rel(ative)?"
    r"|resonan(ce|t)|in$)\b"
)
# A heading such as `-Δf`, `1/f` or `f - 10 MHz` is of something that was worked out from the quantity.
_ARITHMETIC = re.compile(r"^\s*([-−–]\s*\w|1\s*/)|[*×^]|/\s*\d|[-−–+]\s*[\d.]+\s*[kmg]?hz", re.IGNORECASE)
_BRACKET = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_SECONDS |= {"sec": 1, "secs": 1, "second": 1, "seconds": 1, "msec": 1e-3, "minutes": 60, "hours": 3600}
_SECONDS |= {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_TIMES = _SECONDS | {"days": DAY_S} | dict.fromkeys((*ORDERS, MINUTES_FIRST), 1)
_HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "millihz": 1e-3, "hertz": 1}
_DEGREE = math.pi / 180
_RADIANS = {"rad": 1, "radians": 1, "mrad": 1e-3, "deg": _DEGREE, "degrees": _DEGREE, "°": _DEGREE}
_RADIANS |= {"radian": 1, "degree": _DEGREE}
_SIZES = {"au": 1} | {
    prefix + unit: scale
    for prefix, scale in {"": 1, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}.items()
    for unit in ("v", "vrms", "volt", "volts", "a", "m")
}
_SCALES: dict[str, dict[str, float]] = {
    **dict.fromkeys(TIME_QUANTITIES, _TIMES),
    **dict.fromkeys(("frequency", "shift", "centre", "drive"), _HERTZ),
    **dict.fromkeys(("x", "y", "excitation"), _SIZES),
    "amplitude": _SIZES | {"db": 1},
    "phase": _RADIANS,
}
_MOST_DB = 760
_UNITS = {unit for scales in _SCALES.values() for unit in scales}


@dataclass(frozen=True)
class Name:
    """`mode` is None where the heading gives no number, and `unit` is empty where it gives no unit."""

    quantity: str
    mode: int | None = None
    unit: str = ""

    @property
    def scale(self) -> float | None:
        """The factor that gives SI units, or None for a unit that is not known."""
        return _SCALES[self.quantity].get(self.unit) if self.unit else 1.0

    def to_si(self, values: Values) -> Values:
        if self.unit == "db":
            # An overflow code stays one, and does not become infinite.
            return 10 ** (np.minimum(values, _MOST_DB) / 20)
        return values * (self.scale or math.nan)

    @property
    def known_units(self) -> list[str]:
        return list(_SCALES[self.quantity])

    def __str__(self) -> str:
        """The spelling for --columns."""
        parts = (self.quantity, self.unit.replace("°", "deg"), "" if self.mode is None else str(self.mode))
        return "_".join(filter(None, parts))


def parse_name(heading: str) -> Name | None:
    """None unless every word is understood, so that `Time constant` or `X error` is never taken for data."""
    words, numbers, unit = _parts(heading)
    quantity = _QUANTITIES.get(words)
    if quantity is None or len(numbers) > 1 or any(len(number) > 2 for number in numbers):
        return None
    if quantity in TIME_QUANTITIES and re.fullmatch(r"m(m|in)?:s(s|ec)?", unit):
        unit = MINUTES_FIRST
    # A letter has other meanings too, as in `T (K)` and `R (Ω)`.
    if is_derived(heading) or (words in ("t", "r", "i") and unit and unit not in _SCALES[quantity]):
        return None
    if quantity == "drive" and unit in _SIZES:
        quantity = "excitation"
    if quantity in TIME_QUANTITIES and (order := re.match(r"([dmy])\1+\W?([dmy])\2+\W?([dmy])\3", unit)):
        unit = "".join(order.groups())  # as in `Date (dd/mm/yyyy)`
    if quantity == "timestamp" and unit:
        quantity = "time"
    return Name(quantity, int(numbers[0]) if numbers else None, unit)


def is_derived(heading: str) -> bool:
    return bool(_ARITHMETIC.search(_BRACKET.sub("", heading)))


def is_i_or_q(heading: str) -> bool:
    """These letters are a lock-in's outputs only as a pair. Alone, they are a current or a quality factor."""
    return _parts(heading)[0] in ("i", "q")


def unit_of(heading: str) -> str:
    """As `Name.unit`, also where the quantity is not known."""
    return _parts(heading)[2]


def is_unit(text: str) -> bool:
    return unit_of(f"({text.strip('()[]')})") in _UNITS


def with_unit(heading: str, unit: str) -> str:
    """Add a unit that the file states elsewhere. If the heading's own is another, neither is believed."""
    unit, name = unit.strip().strip("()[]"), parse_name(heading)
    if not (name and name.unit):
        return f"{heading} ({unit})" if unit else heading
    stated = replace(name, unit=unit_of(f"({unit})"))
    if stated.unit and stated.scale and name.scale and stated.scale != name.scale:
        return f"{replace(name, unit='')} ({name.unit} or {stated.unit})"
    return heading


def _parts(heading: str) -> tuple[str, list[str], str]:
    """The words that matter, the numbers, and the unit."""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).replace("mHz", "millihz").lower()
    text = re.sub(r"μ(?=[svam])", "u", text)
    bracket = _BRACKET.search(text)
    unit = re.sub(r"[\s._]", "", bracket[1]) if bracket else ""
    text = text.replace(bracket[0], " ") if bracket else text
    words = re.findall(r"[^\W\d_]+|°", text)
    if not unit and len(words) > 1 and words[-1] in _UNITS:
        unit = words.pop()
    return " ".join(_FILLER.sub("", " ".join(words)).split()), re.findall(r"\d+", text), unit
