"""Mode shapes of a uniform beam, cantilever and string. A position is a fraction of the length."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Geometry = Literal["clamped-beam", "cantilever", "string"]


def response(geometry: Geometry, numbers: Sequence[int], position: ArrayLike) -> NDArray[np.float64]:
    """φ² of each mode, with a mean of 1 over the length. The first axis runs over the modes."""
    x = np.asarray(position, dtype=np.float64)
    return np.array([_shape(geometry, number, x) for number in numbers]) ** 2


@cache
def greatest_response(geometry: Geometry, number: int) -> float:
    return float(response(geometry, [number], np.linspace(0, 1, 20_001)).max())


def span(geometry: Geometry) -> float:
    """The last position that can be told apart: a symmetric device is folded about its centre."""
    return 1.0 if geometry == "cantilever" else 0.5


def relative_frequency(geometry: Geometry, number: int) -> float:
    return number if geometry == "string" else _root(geometry, number) ** 2


def _shape(geometry: Geometry, number: int, x: NDArray[np.float64]) -> NDArray[np.float64]:
    if geometry == "string":
        return math.sqrt(2) * np.sin(number * math.pi * x)
    root = _root(geometry, number)
    sign = 1 if geometry == "cantilever" else -1
    # The usual cosh − σ·sinh cancels to nothing in a high mode, so it is written with 1 − σ.
    rest = (sign * (math.sin(root) - math.cos(root)) - math.exp(-root)) / (
        math.sinh(root) + sign * math.sin(root)
    )
    angle = root * x
    return np.exp(-angle) + rest * np.sinh(angle) - np.cos(angle) + (1 - rest) * np.sin(angle)


@cache
def _root(geometry: Geometry, number: int) -> float:
    """Solve cos β · cosh β = −1 (cantilever) or +1 (clamped beam) by iteration from the asymptote."""
    asymptote = (number - 0.5 if geometry == "cantilever" else number + 0.5) * math.pi
    root = asymptote
    for _ in range(40):
        root = asymptote - (-1) ** number * math.asin(1 / math.cosh(root))
    return root
