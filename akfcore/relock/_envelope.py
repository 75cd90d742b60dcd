"""The envelope and its noise, for a resonance at any distance from the drive.

    τ·dz/dt = −z + i·x·z + 1 + noise,    x = 2·(resonance + pull·(|z|² − 1) − drive) / linewidth

While x is constant this is linear in z, so the demodulator's output obeys it too once the filter has settled.
"""

import cmath
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.mode import Mode

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

MOST_POINTS = 128  # in one fit, which keeps it to some milliseconds
_INSTANT = 1e-3  # of a sample: a filter faster than this leaves nothing but its white noise
_WHITE_SHARE = 0.01  # of the noise, since no real filter's stop band is as deep as the model's


@dataclass(frozen=True)
class Stretch:
    """Usable points of one mode, each the mean of `group` samples. `z` is normalised.

    A mean is one more linear filter, so the points obey the same equation.
    """

    time_s: Real
    z: Complex
    drive_hz: Real
    group: int
    sample_rate_hz: float

    @classmethod
    def of(cls, block: Block, index: int, mode: Mode, group: int, sample_rate_hz: float) -> "Stretch":
        def means(values: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(values[: values.size // group * group].reshape(-1, group).mean(axis=1))

        usable = np.isfinite(block.signal[index]) & ~block.overload[index]
        z = mode.normalise(means(np.where(usable, block.signal[index], 0)))
        # A block with no drive was taken at the nominal resonance.
        drive_hz = means(np.where(block.drive_hz[index] == 0, mode.f0_hz, block.drive_hz[index]))
        kept = (means(usable) == 1) & np.isfinite(drive_hz)
        return cls(means(block.time_s)[kept], z[kept], drive_hz[kept], group, sample_rate_hz)

    def __len__(self) -> int:
        return self.time_s.size

    def __getitem__(self, part: slice) -> "Stretch":
        return replace(self, time_s=self.time_s[part], z=self.z[part], drive_hz=self.drive_hz[part])

    @property
    def interval_s(self) -> float:
        """The usual one between points."""
        return max(float(np.median(np.diff(self.time_s))), self.group / self.sample_rate_hz / 2)


def filter_settling_s(mode: Mode) -> float:
    """Time for a step to pass the demodulator to within about 1%."""
    return (3 + 1.5 * mode.order) * mode.tc_s * bool(mode.order)


def thermal_density(mode: Mode) -> float:
    """Of the force on z, in each quadrature."""
    return (mode.s_th_per_hz or 0.0) * (2 * mode.q) ** 2


def detection_density(mode: Mode) -> float:
    return thermal_density(mode) * (mode.kd or 0.0) ** 2


def follow(
    mode: Mode, stretch: Stretch, resonance_hz: float, start: complex, damping: float = 1.0
) -> tuple[Complex, Complex]:
    """The envelope without noise from the value `start`, and how an error in that value rings down.

    `damping` scales the rate of decay.
    """
    # Each sample carries the drive of the interval that ends with it.
    z, ringing = _unfiltered(mode, stretch, resonance_hz - stretch.drive_hz[1:], start, damping)
    if not (mode.order and np.ptp(stretch.drive_hz)):
        return z, ringing
    # `start` has passed the filter already. What the drive's moves add to the envelope has yet to.
    held_hz = np.full(len(stretch) - 1, resonance_hz - stretch.drive_hz[0])
    held, _ = _unfiltered(mode, stretch, held_hz, start, damping)
    return held + _filtered(mode, stretch, z - held), ringing


def _filtered(mode: Mode, stretch: Stretch, values: Complex) -> Complex:
    """Through the RC stages from rest, with straight lines between the points."""
    steps = np.maximum(np.diff(stretch.time_s) / mode.tc_s, _INSTANT)
    keeps = np.exp(-steps)
    news = 1 - (1 - keeps) / steps
    weights = list(zip(keeps.tolist(), (1 - keeps - news).tolist(), news.tolist(), strict=True))
    inputs = values.tolist()
    for _ in range(mode.order):
        outputs = [0j]
        for (keep, old, new), (before, after) in zip(weights, pairwise(inputs), strict=True):
            outputs.append(keep * outputs[-1] + old * before + new * after)
        inputs = outputs
    return np.array(inputs)


def _unfiltered(
    mode: Mode, stretch: Stretch, detunings_hz: Real, start: complex, damping: float
) -> tuple[Complex, Complex]:
    intervals_s = np.diff(stretch.time_s)
    rate, pull_hz = damping / mode.tau_s, mode.pull_hz
    z, ringing = [start], [1 + 0j]
    for interval_s, detuning_hz in zip(intervals_s.tolist(), detunings_hz.tolist(), strict=True):
        after = before = z[-1]
        # A second pass takes the pull at the mean amplitude of the interval.
        for _ in range(2 if pull_hz else 1):
            power = (abs(before) ** 2 + abs(after) ** 2) / 2
            pole = complex(-rate, math.tau * (detuning_hz + pull_hz * (power - 1)))
            steady, turn = -rate / pole, cmath.exp(pole * interval_s)
            after = steady + (before - steady) * turn
        z.append(after)
        ringing.append(ringing[-1] * turn)
    return np.array(z), np.array(ringing)


def noise_covariance(mode: Mode, stretch: Stretch, detuning_hz: float) -> Complex:
    """E[n·n*] / 2 between the points. Uneven times are rounded to a grid, on which only the lag matters."""
    elapsed_s, group = stretch.time_s - stretch.time_s[0], stretch.group
    grid_s = max(stretch.interval_s, elapsed_s[-1] / (4 * MOST_POINTS))
    places = np.round(elapsed_s / grid_s).astype(int)
    white = mode.readout_noise**2
    if mode.order * mode.tc_s < _INSTANT * grid_s / group:
        white += detection_density(mode) * mode.noise_bandwidth_hz(stretch.sample_rate_hz)
        mode = mode.replace(order=0)
    fine = _autocovariance(mode, detuning_hz, grid_s / group, (places[-1] + 1) * group)
    # A mean of n samples weighs the lags around its own with a triangle.
    triangle = (group - np.abs(np.arange(1 - group, group))) / group**2
    both_sides = np.r_[fine[group - 1 : 0 : -1].conj(), fine]
    by_lag = sliding_window_view(both_sides, triangle.size)[::group] @ triangle
    lags = places[:, None] - places
    covariance = np.where(lags >= 0, by_lag[np.abs(lags)], by_lag[np.abs(lags)].conj())
    return covariance + (white / group + _WHITE_SHARE * by_lag[0].real) * np.eye(len(stretch))


def _autocovariance(mode: Mode, detuning_hz: float, interval_s: float, lags: int) -> Complex:
    """Of the last stage. The state is the thermal motion, which rings at the detuning, and each stage."""
    size = mode.order + 1
    rates, kicks = np.zeros((2, size, size), np.complex128)
    rates[0, 0] = complex(-1 / mode.tau_s, math.tau * detuning_hz)
    kicks[0, 0] = thermal_density(mode) / mode.tau_s**2
    for stage in range(1, size):
        rates[stage, stage - 1 : stage + 1] = 1 / mode.tc_s, -1 / mode.tc_s
    if mode.order:
        kicks[1, 1] = detection_density(mode) / mode.tc_s**2
    step = scipy.linalg.expm(rates * interval_s)
    columns = scipy.linalg.solve_continuous_lyapunov(rates, -kicks)[:, -1:]
    while columns.shape[1] < lags:
        columns, step = np.hstack([columns, step @ columns]), step @ step
    return np.asarray(columns[-1, :lags])
