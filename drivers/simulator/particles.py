"""Random landings and the shifts that they cause.

A beam's shapes come from finite differences here, so that they are a check on the estimator's formulas.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from drivers.simulator.sample import Sample

_ROOTS = {
    "clamped-beam": (4.730040745, 7.853204624, 10.99560783800, 14.137165491257, 17.2787596574, 20.4203522456),
    "cantilever": (1.875104069, 4.694091133, 7.854757438238, 10.995540734875, 14.1371683910, 17.2787595321),
}
_MEMBRANE_MODES = ((1, 1), (2, 1), (1, 2), (2, 2), (3, 1), (1, 3))
_BEAM_STEPS = 600
_TENSIONS = (-35.0, 1e5)  # F·L²/EI. They give f2/f1 from 6.2 down to 2.0001


@dataclass(frozen=True)
class Landing:
    """The truth about one event."""

    time_s: float
    shift_hz: tuple[float, ...]
    mass_da: float | None = None
    position: float | None = None
    position_y: float | None = None


def draw_landing(
    config: Sample,
    resonances_hz: Sequence[float],
    time_s: float,
    rng: np.random.Generator,
    bare_hz: Sequence[float] | None = None,
) -> Landing:
    """`bare_hz` are the resonances before anything landed. Without them, this landing is the first."""
    if not config.species:
        shift_hz = rng.uniform(config.shift_min_hz, config.shift_max_hz)
        return Landing(time_s, tuple(shift_hz * f_hz / resonances_hz[0] for f_hz in resonances_hz))
    from scipy.constants import atomic_mass  # slow to import

    bare_hz = bare_hz or resonances_hz
    shares = np.array([species.abundance for species in config.species])
    mass_da = config.species[rng.choice(shares.size, p=shares / shares.sum())].mass_da
    x = rng.uniform(config.position_min, config.position_max)
    y = rng.uniform(config.position_min, config.position_max) if config.geometry == "membrane" else None
    shifts_hz = []
    for mode, (now_hz, clean_hz) in enumerate(zip(resonances_hz, bare_hz, strict=True)):
        # The mode's mass, in units of the clean device's, is (clean / now)². The stiffness stays.
        added = (
            mass_da * atomic_mass / config.device_mass_kg * _shape(config.geometry, mode, x, y, bare_hz) ** 2
        )
        shifts_hz.append(now_hz * math.expm1(-math.log1p(added * (now_hz / clean_hz) ** 2) / 2))
    return Landing(time_s, tuple(shifts_hz), mass_da, x, y)


def _shape(geometry: str, mode: int, x: float, y: float | None, bare_hz: Sequence[float]) -> float:
    """Displacement, scaled to unit mean square. `mode` counts from 0, and only a membrane has a `y`."""
    if y is not None:
        along_x, along_y = _MEMBRANE_MODES[mode]
        return 2 * math.sin(along_x * math.pi * x) * math.sin(along_y * math.pi * y)
    if geometry == "string":
        return math.sqrt(2) * math.sin((mode + 1) * math.pi * x)
    if geometry == "tensioned-beam":
        if len(bare_hz) < 2:
            raise InputError("A simulated tensioned beam needs two modes or more, to set its tension.")
        return float(_tensioned_shapes(bare_hz[1] / bare_hz[0])(x)[mode])
    root = _ROOTS[geometry][mode]
    sign = 1 if geometry == "cantilever" else -1
    ratio = (math.cosh(root) + sign * math.cos(root)) / (math.sinh(root) + sign * math.sin(root))
    angle = root * x
    return math.cosh(angle) - math.cos(angle) - ratio * (math.sinh(angle) - math.sin(angle))


@lru_cache(maxsize=4)
def _tensioned_shapes(ratio: float) -> Callable[[float], NDArray[np.float64]]:
    """The modes of the clamped beam whose second resonance is `ratio` times its first."""
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.linalg import eig_banded
    from scipy.optimize import brentq

    def stiffness(tension: float) -> NDArray[np.float64]:
        """The lower bands of φ⁗ − T·φ″ at the inner points, times the fourth power of the step."""
        pull = tension / _BEAM_STEPS**2
        bands = np.outer([6 + 2 * pull, -4 - pull, 1], np.ones(_BEAM_STEPS - 1))
        bands[0, [0, -1]] += 1  # a clamp holds the beam level, as a mirror would
        return bands

    def excess(tension: float) -> float:
        first, second = eig_banded(stiffness(tension), True, True, select="i", select_range=(0, 1))
        return math.sqrt(second / first) - ratio

    if not excess(_TENSIONS[1]) < 0 < excess(_TENSIONS[0]):
        raise InputError(
            f"No simulated beam has f2/f1 = {ratio:.5g}: give resonances in a ratio of 2.01 to 6."
        )
    tension = brentq(excess, *_TENSIONS, rtol=1e-6)
    _, shapes = eig_banded(stiffness(tension), True, select="i", select_range=(0, len(_MEMBRANE_MODES) - 1))
    shapes = np.pad(shapes, ((1, 1), (0, 0))) * math.sqrt(_BEAM_STEPS)
    return CubicSpline(np.linspace(0, 1, _BEAM_STEPS + 1), shapes)
