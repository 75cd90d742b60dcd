"""The shape of a sweep, and its least-squares fit.

Frequencies are scaled so that the sweep spans -1 to 1, and the phase falls through the resonance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[Any]

LINE = ("centre", "log_width", "peak_x", "peak_y")
OFFSET = ("offset_x", "offset_y")
SLOPE = ("slope_x", "slope_y")
BEND = ("bend_x", "bend_y")
DELAY = ("delay",)

_SEARCH_BINS = 400


class Curve(NamedTuple):
    """A line on a background, behind a delay. Each later field is a fault, off by default."""

    centre: float = 0.0
    log_width: float = 0.0  # of the half width
    peak_x: float = 0.0
    peak_y: float = 0.0
    offset_x: float = 0.0
    offset_y: float = 0.0
    slope_x: float = 0.0
    slope_y: float = 0.0
    bend_x: float = 0.0
    bend_y: float = 0.0
    delay: float = 0.0
    zero_hz_at: float = -math.inf  # if finite, the line is a whole oscillator's, not a Lorentzian
    other_centre: float = 0.0
    other_log_width: float = 0.0
    other_x: float = 0.0
    other_y: float = 0.0
    stiffening: float = 0.0
    damping: float = 0.0
    lag: float = 0.0
    jump: float = 0.0
    points_before_jump: float = 0.0
    x_min: float = -math.inf
    x_max: float = math.inf
    y_min: float = -math.inf
    y_max: float = math.inf
    radius_max: float = math.inf

    @property
    def width(self) -> float:
        return _width(self.log_width)

    @property
    def peak(self) -> complex:
        return complex(self.peak_x, self.peak_y)

    @property
    def other_width(self) -> float:
        return _width(self.other_log_width)

    @property
    def other_peak(self) -> complex:
        return complex(self.other_x, self.other_y)

    def line(self, u: Real) -> Complex:
        """The response, which is 1 at the resonance."""
        excess = (u - self.centre) / (self.centre - self.zero_hz_at)
        return 1 / (1 + excess + 1j * (u - self.centre) / self.width * (1 + excess / 2))

    def background(self, u: Real) -> Complex:
        slope, bend = complex(self.slope_x, self.slope_y), complex(self.bend_x, self.bend_y)
        value = complex(self.offset_x, self.offset_y) + u * (slope + u * bend)
        if self.other_peak:
            value += self.other_peak / (1 + 1j * (u - self.other_centre) / self.other_width)
        return value

    def turn(self, u: Real) -> Complex:
        return np.exp(-1j * self.delay * u)

    def at(self, u: Real) -> Complex:
        """What a linear resonator and an unsaturated lock-in would give."""
        return (self.peak * self.line(u) + self.background(u)) * self.turn(u)


def _width(log_width: float) -> float:
    # A fit to noise may wander anywhere.
    return math.exp(min(max(log_width, -30), 30))


def _duffing(inverse: Complex, pull: complex, power: Real) -> Complex:
    """Solve z = 1 / (inverse + pull·|z|²). Newton's method stays on the branch that `power` starts on."""
    for _ in range(5):
        total = inverse + pull * power
        size = abs(total) ** 2
        slope = size + 2 * power * (total * pull.conjugate()).real
        power = np.clip(power - (power * size - 1) / np.maximum(slope, 0.3 * size), 0, 10)
    return 1 / (inverse + pull * power)


@dataclass(frozen=True)
class Points:
    """A sweep in the order in which it was taken. `weight` is one over each point's relative noise."""

    u: Real
    signal: Complex
    weight: Real

    @property
    def direction(self) -> Real:
        return np.sign(np.gradient(self.u))

    def resolve(self, centre: float, width: float) -> bool:
        """Whether more than one point lies on such a line."""
        return bool(np.count_nonzero(abs(self.u - centre) < width) > 1)

    def expected(self, curve: Curve) -> Complex:
        turn, background = curve.turn(self.u), curve.background(self.u)
        u = self.u + curve.jump * (np.arange(self.u.size) < curve.points_before_jump)
        line = curve.line(u - curve.lag * self.direction if curve.lag else u)
        if curve.stiffening or curve.damping:
            measured = (self.signal / turn - background) / curve.peak
            line = _duffing(1 / line, complex(curve.damping, -curve.stiffening), np.abs(measured) ** 2)
        value = (curve.peak * line + background) * turn
        if math.isfinite(curve.radius_max):
            value *= np.minimum(1, curve.radius_max / abs(value))
        if math.isfinite(curve.x_max):
            value = value.real.clip(curve.x_min, curve.x_max) + 1j * value.imag.clip(curve.y_min, curve.y_max)
        return value

    def residual(self, curve: Curve) -> Complex:
        return (self.signal - self.expected(curve)) * self.weight


@dataclass(frozen=True)
class Solution:
    """A fitted curve. `free` names the fields that were fitted, which are the columns of `jacobian`."""

    curve: Curve
    free: tuple[str, ...]
    residual: Complex
    jacobian: Real

    @property
    def misfit(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    @property
    def cost(self) -> float:
        """The misfit, with a charge for each parameter, to rank fits of different shapes."""
        return self.misfit * math.exp(3 * len(self.free) / self.residual.size)

    @property
    def correlation(self) -> float:
        """Between the residuals of neighbouring points."""
        return float(np.vdot(self.residual[1:], self.residual[:-1]).real) / max(self.misfit, 1e-300)

    def variance(self, most_inflation: float = 25) -> float:
        """Of one quadrature of one point, raised by as much as correlated errors fail to average."""
        points = self.residual.size
        rho = min(self.correlation, 1 - 1 / points)
        inflation = min((1 + rho) / (1 - rho), most_inflation) if rho > 1.5 / math.sqrt(points) else 1.0
        # The floor keeps rounding in noiseless data from looking like a fault.
        return max(inflation * self.misfit / max(2 * points - len(self.free), 1), 1e-14)

    def gain_over(self, simpler: "Solution") -> float:
        """The fall in chi-squared. Errors smoother than any noise are another fault, and must not hide it."""
        return (simpler.misfit - self.misfit) / self.variance(most_inflation=6)


def refine(points: Points, start: Curve, free: Sequence[str]) -> Solution:
    from scipy.optimize import least_squares

    origin = np.array([getattr(start, name) for name in free])

    def curve(values: Real) -> Curve:
        return start._replace(**dict(zip(free, (origin + (values - 1)).tolist(), strict=True)))

    # MINPACK scales its steps by the values, so each starts from 1, never from almost 0.
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda values: points.residual(curve(values)).view(np.float64),
            np.ones(origin.size),
            method="lm",
            x_scale="jac",
            max_nfev=60,
        )
    return Solution(curve(result.x), tuple(free), result.fun.view(np.complex128), result.jac)


def search(u: Real, signal: Complex, delay: float = 0.0) -> Curve:
    """The best line on a sloping background, from a grid of all centres and widths."""
    order = np.argsort(u)
    edges = np.linspace(0, u.size, min(u.size, _SEARCH_BINS) + 1).astype(int)
    u, signal = (
        np.add.reduceat(values[order], edges[:-1]) / np.diff(edges)
        for values in (u, signal * np.exp(1j * delay * u))
    )
    reaches = [2**level for level in range(int(math.log2(u.size)))]
    at, reach = np.array([(i, r) for r in reaches for i in range(0, u.size, max(r // 2, 1))]).T
    widths = np.maximum((u.take(at + reach, mode="clip") - u.take(at - reach, mode="clip")) / 3, 1e-6)
    lines = 1 / (1 + 1j * (u - u[at, None]) / widths[:, None])
    trend = np.stack([np.ones_like(u), u], axis=1)
    basis = np.linalg.qr(trend).Q
    detrended = lines - lines @ basis @ basis.T
    best = np.argmax(abs(detrended.conj() @ signal) ** 2 / ((abs(detrended) ** 2).sum(axis=1) + 1e-12))
    linear = np.linalg.lstsq(np.column_stack([lines[best], trend]), signal)[0]
    curve = Curve(float(u[at[best]]), math.log(widths[best]), *linear.view(np.float64).tolist())
    return curve._replace(delay=delay)
