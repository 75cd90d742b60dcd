"""What lies between the resonance and the reading: a resonator with its demodulator, or a PLL."""

import math
from dataclasses import dataclass

import numpy as np

from akfcore.tracking.model.description import Response
from akfcore.tracking.model.layout import Array

# A jump's time within a step is unknown. This many evenly spread times stand for all of them.
_ONSETS = 16


@dataclass(frozen=True)
class Readout:
    """state ← transition · state + gain × resonance + noise, over one step. The first state is read.

    `white` and `detection` are the covariances that those two noises add at unit density. Each row of
    `jumps` is the state at the end of a step in which the resonance jumped by 1, at one of several times.
    """

    transition: Array
    gain: Array
    white: Array
    detection: Array
    jumps: Array

    @property
    def settled(self) -> Array:
        """The state once the resonance has long been 1."""
        return np.linalg.solve(np.eye(len(self.gain)) - self.transition, self.gain).astype(float)


def resonator(tau: float, order: int, tc: float, step: float) -> Readout:
    """τ·dy/dt = resonance − y + white noise. Detection noise is added, and `order` RC stages follow.

    The states run from the last stage back to y. Times are in samples.
    """
    rates = np.diag([-1 / tc] * order + [-1 / tau]) if order else np.array([[-1 / tau]])
    for stage in range(order):
        rates[stage, stage + 1] = 1 / tc
    into_resonator, into_filter = np.zeros((2, order + 1))
    into_resonator[order] = 1 / tau
    if order:
        into_filter[order - 1] = 1 / tc
    transition, gain = _hold(rates, into_resonator, step)
    white, detection = (_covariance(rates, inlet, step) for inlet in (into_resonator, into_filter))
    # A lock-in's step is a small part of a sample, so its two ends will do for the onset.
    return Readout(transition, gain, white, detection, np.array([0 * gain, gain]))


def loop(response: Response, interval_s: float) -> Readout:
    """A log's response, over one sample."""
    ages = (np.arange(_ONSETS) + 0.5) / _ONSETS
    if response.time_s:
        rates, inlet = loop_rates(response, interval_s)
        transition, gain = _hold(rates, inlet, 1.0)
        first, slice_ = _hold(rates, inlet, ages[0]), _hold(rates, inlet, 1 / _ONSETS)
        jumps = np.array([first[1]] * _ONSETS)
        for onset in range(1, _ONSETS):
            jumps[onset] = slice_[0] @ jumps[onset - 1] + slice_[1]
    else:
        transition, gain = np.zeros((1, 1)), np.ones(1)
        jumps = ages[:, None] if response.gated else np.ones((1, 1))
    return Readout(transition, gain, np.outer(gain, gain), np.zeros_like(transition), jumps)


def loop_rates(response: Response, interval_s: float) -> tuple[Array, Array]:
    """d(state)/dt = rates · state + inlet × resonance, with t in samples."""
    # The observable canonical form, in a unit of time that keeps the coefficients near 1.
    below = response.polynomials()[1]
    order = len(below) - 1
    unit_s = below[-1] ** (1 / order)
    above, below = response.scaled(1 / unit_s).polynomials()
    rates, inlet = np.eye(order, k=1), np.zeros(order)
    rates[:, 0], inlet[order - len(above) :] = -below[-2::-1], above[::-1]
    return rates * interval_s / unit_s, inlet * interval_s / unit_s


def _hold(rates: Array, inlet: Array, step: float) -> tuple[Array, Array]:
    """The transition, and the gain of an input that is held over the step."""
    size, halvings = len(rates), _halvings(rates, step)
    both = np.zeros((size + 1, size + 1))
    both[:size, :size], both[:size, size] = rates, inlet
    both = np.linalg.matrix_power(_exponential(both * step / 2**halvings), 2**halvings)
    return both[:size, :size], both[:size, size]


def _covariance(rates: Array, inlet: Array, step: float) -> Array:
    """What white noise of unit density adds, by Van Loan's method on a short step that is then doubled."""
    size, halvings = len(rates), _halvings(rates, step)
    joint = np.block([[-rates, np.outer(inlet, inlet)], [np.zeros_like(rates), rates.T]])
    both = _exponential(joint * step / 2**halvings)
    transition = both[size:, size:].T
    covariance: Array = transition @ both[:size, size:]
    for _ in range(halvings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return covariance


def _halvings(rates: Array, step: float) -> int:
    """How often the step must be halved, for no state to change by more than itself."""
    return max(math.ceil(math.log2(np.abs(rates).max() * step)), 0)


def _exponential(matrix: Array) -> Array:
    """By its series, for a short step. SciPy's expm would leave a BLAS thread spinning for 0.1 s."""
    total = term = np.eye(len(matrix))
    for power in range(1, 24):
        term = term @ matrix / power
        total = total + term
    return total
