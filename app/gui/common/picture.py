"""What a strip chart shows: lanes of curves over one axis of time. All values are in the lane's unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.gui.common.paths import Floats
from app.gui.common.theme import Role
from app.quantity import si_scale

Range = tuple[float, float]
UNKNOWN = math.nan, math.nan


@dataclass(frozen=True)
class Curve:
    """NaN in y is a gap. Curves of one `name` share an entry in the legend, which hides and shows them.

    `extent` is the part of it that must be in view. "ticks" are short lines at each x, along the lane's foot.
    """

    name: str
    role: Role
    x: Floats
    y: Floats
    extent: Range = UNKNOWN
    style: Literal["line", "dashed", "ticks"] = "line"
    band: tuple[Floats, Floats] | None = None


@dataclass(frozen=True)
class Lane:
    """One plot. Its scale follows the curves on show, unless `limits` fix it. `height` is relative."""

    label: str
    unit: str
    curves: Sequence[Curve]
    height: float = 1.0
    limits: Range | None = None


@dataclass(frozen=True)
class Mark:
    """A line through all lanes at a moment, or with `end_s` a shaded stretch."""

    time_s: float
    text: str
    role: Role
    end_s: float | None = None


@dataclass(frozen=True)
class Picture:
    range_s: Range = (0.0, 1.0)
    lanes: Sequence[Lane] = ()
    marks: Sequence[Mark] = ()
    time_label: str = "Time"


@dataclass(frozen=True)
class Axis:
    """A range of values laid along a range of pixels. The label and the ticks share one SI prefix."""

    name: str
    unit: str
    values: Range
    pixels: Range

    @property
    def prefix(self) -> tuple[float, str]:
        return si_scale(max(map(abs, self.values)), self.unit)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.prefix[1]}{self.unit})" if self.unit else self.name

    @property
    def per_pixel(self) -> float:
        return (self.values[1] - self.values[0]) / (self.pixels[1] - self.pixels[0])

    def pixel(self, value: float) -> float:
        return self.pixels[0] + (value - self.values[0]) / self.per_pixel

    def to_pixels(self, values: Floats) -> Floats:
        pixels = np.subtract(values, self.values[0], dtype=float)
        pixels *= 1 / self.per_pixel
        pixels += self.pixels[0]
        return pixels

    def value(self, pixel: float) -> float:
        return self.values[0] + (pixel - self.pixels[0]) * self.per_pixel

    def ticks(self, spacing: float) -> list[tuple[float, str]]:
        """The pixel and the text of each multiple of 1, 2 or 5, at least `spacing` pixels apart."""
        scale = self.prefix[0]
        least = abs(self.per_pixel) * spacing * scale
        exponent = math.floor(math.log10(least))
        step = next(size for digit in (1, 2, 5, 10) if (size := digit * 10.0**exponent) >= least)
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        first, last = math.ceil(self.values[0] * scale / step), math.floor(self.values[1] * scale / step)
        return [(self.pixel(n * step / scale), f"{n * step:z.{decimals}f}") for n in range(first, last + 1)]


def extent(values: Floats) -> Range:
    """The least and the greatest finite value, or NaN."""
    if not (known := np.isfinite(values)).all():
        values = values[known]
    return (float(values.min()), float(values.max())) if values.size else UNKNOWN


def steady_range(extents: Sequence[Range], last: Range | None) -> Range:
    """Rescale only when the data leave the view or fill too little of it, so that the axis stands still."""
    known = [ends for ends in extents if math.isfinite(ends[1] - ends[0])]
    if not known:
        return last or (-1.0, 1.0)
    low, high = min(ends[0] for ends in known), max(ends[1] for ends in known)
    span = high - low or max(abs(high) * 1e-9, 1.0)
    if last and last[0] <= low and high <= last[1] and last[1] - last[0] < 1.7 * span:
        return last
    # Landings lower the curve, so it gets more room below.
    return low - 0.15 * span, high + 0.08 * span
