"""Watches the innovations, which are white with unit variance for as long as the model fits."""

import math

import numpy as np
from numpy.typing import NDArray

from akfcore.tracking._jit import compiled, inlined

Array = NDArray[np.float64]

_SUM, _COUNT, _POWER, _TERMS = range(4)
_MEMORY_TERMS = (4096, 256, 64)
_ENVELOPE_MEMORY, _ENVELOPE_STRIDE = 20, 64


@compiled(fastmath=True)
def _accumulate(innovations: Array, weights: Array, lengths: NDArray[np.int64], totals: Array) -> None:
    """Fading mean square of one mode's innovations, and of their sums over runs of two lengths."""
    values, used = np.empty(len(weights), np.float32), np.empty(len(weights), np.float32)
    for k in range(len(weights)):
        # Clipped, so that the start of one jump is no misfit.
        values[k] = min(max(np.float32(innovations[k]) * np.sqrt(np.float32(weights[k])), -5), 5)
        used[k] = weights[k] > 0
    fast, medium, slow = totals[0], totals[1], totals[2]
    _add(fast, float(np.sum(values * values)), float(np.sum(used)), _MEMORY_TERMS[0])
    start = 0
    while start < len(values):
        stop = min(start + lengths[0] - int(medium[_COUNT]), len(values))
        medium[_SUM] += np.sum(values[start:stop])
        medium[_COUNT] += np.sum(used[start:stop])
        start = stop
        if medium[_COUNT] >= lengths[0]:
            slow[_SUM] += medium[_SUM]
            slow[_COUNT] += medium[_COUNT]
            _end_run(medium, _MEMORY_TERMS[1])
            if slow[_COUNT] >= lengths[1]:
                _end_run(slow, _MEMORY_TERMS[2])


@inlined
def _end_run(total: Array, memory: float) -> None:
    _add(total, min(total[_SUM] ** 2 / total[_COUNT], 25.0), 1, memory)
    total[_SUM] = total[_COUNT] = 0


@inlined
def _add(total: Array, power: float, terms: float, memory: float) -> None:
    keep = memory / (memory + terms)
    total[_POWER], total[_TERMS] = total[_POWER] * keep + power, total[_TERMS] * keep + terms


class Health:
    """`response` is the number of samples that a jump takes to show."""

    def __init__(self, modes: int, response: float) -> None:
        self._lengths = np.array([2, 64]) * math.ceil(response)
        self._totals = np.zeros((modes, 3, 4))
        self._circle = np.zeros((modes, 2))
        self.q_errors = np.zeros(modes)  # relative errors in 1/τ that are worth a warning

    def watch(self, innovations: Array, weights: Array) -> None:
        for mode, totals in enumerate(self._totals):
            _accumulate(
                np.ascontiguousarray(innovations[mode]),
                np.ascontiguousarray(weights[mode]),
                self._lengths,
                totals,
            )

    def watch_envelope(self, real: Array, imag: Array, weights: Array) -> None:
        """At any detuning, the real part of 1/z averages to 1."""
        real, imag, weights = (rows[:, ::_ENVELOPE_STRIDE] for rows in (real, imag, weights))
        used = weights > 0
        inverse = np.clip(real / np.where(used, real**2 + imag**2, np.inf), -3, 5)
        memory = _ENVELOPE_MEMORY * self._lengths[1] / _ENVELOPE_STRIDE
        self._circle *= memory / (memory + used.shape[1])
        self._circle[:, 0] += inverse.sum(axis=1)
        self._circle[:, 1] += used.sum(axis=1)

    def warnings(self) -> tuple[str, ...]:
        modes = len(self._totals)
        return tuple(
            f"Mode {mode + 1}: {cause}" if modes > 1 else cause
            for mode in range(modes)
            for cause in self._causes(mode)
        )

    def _causes(self, mode: int) -> list[str]:
        fast, medium, slow = (_verdict(total[_POWER], total[_TERMS]) for total in self._totals[mode].tolist())
        causes = []
        total, count = self._circle[mode]
        if count > self._lengths[1] / _ENVELOPE_STRIDE and abs(total / count - 1) > 0.1:
            causes.append(
                "The signal is off the calibrated resonance curve: the amplitude, phase or background "
                "has changed. Sweep and fit again."
            )
        # Too little noise in the model makes chance look like evidence on Q.
        if self.q_errors[mode] and medium <= 0:
            causes.append(
                f"Q or the amplitude is set too {'high' if self.q_errors[mode] > 0 else 'low'}, to judge by "
                "the response to drive moves. Sweep and fit again."
            )
        if medium > 0:
            causes.append(
                "The signal is noisier than the model, so error bars are too small and false events are "
                "likely. Measure the noise again, and look for pick-up."
            )
        elif fast > 0:
            causes.append(
                "The noise is faster than the model expects. "
                "Check the filter's order and time constant, then measure the noise again."
            )
        elif slow > 0:
            causes.append(
                "The resonance wanders more than the model allows, so small events may be false. "
                "Measure the noise again, or raise the wander."
            )
        elif medium < 0:
            causes.append(
                "The signal is quieter than the model, so error bars are too wide. Measure the noise again."
            )
        return causes


def _verdict(power: float, terms: float) -> int:
    """+1 or −1 if the mean square is off by a factor that matters, and by more than chance."""
    if terms < 16:
        return 0
    log_ratio, chance = math.log(max(power / terms, 1e-12)), 5 * math.sqrt(2 / terms)
    if log_ratio > max(math.log(1.5), chance):
        return 1
    return -1 if -log_ratio > max(math.log(2.5), 2 * chance) else 0
