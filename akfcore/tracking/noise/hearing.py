"""Listening to the noise: what is left of the readings once the filter has explained all that it can."""

from dataclasses import dataclass

import numpy as np

from akfcore.tracking.estimator import Estimator
from akfcore.tracking.fit.passes import whiten
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.model.components import line_name
from akfcore.tracking.model.layout import Array

# The lines' amplitudes are noted after this many samples each time.
LINE_STRIDE = 512
# A reading whose weight is under this share of the usual one fell in a blur, and says nothing of the noise.
_BLURRED = 0.3
# Innovations are clipped at this many times their usual size, which leaves spikes to the fit.
_CLIP = 10.0
# Noise makes a stretch of this many samples so many times as loud as usual once in 1e8.
_STRETCH, _LOUD, _FEW = 32, 3.2, 0.1


@dataclass(frozen=True)
class Hearing:
    """Innovations and their weights, by mode and sample. They are white while the model holds.

    `line_amplitudes` has, by mode and line, the filter's complex amplitude after each LINE_STRIDE samples.
    """

    innovations: Array
    weights: Array
    line_amplitudes: list[np.ndarray]
    shocks: int

    @classmethod
    def of(cls, estimator: Estimator, beliefs: Array, start: int, stop: int) -> "Hearing":
        """From the `beliefs` at sample `start`, with the shocks of the latest fit."""
        spaces, beliefs = estimator.model.spaces, beliefs.copy()
        states = [
            np.array(
                [
                    space.names.index(f"{line_name(line)} 0")
                    for line in space.channel.noise.lines
                    if line.frequency_hz
                ],
                int,
            )
            for space in spaces
        ]
        stride = LINE_STRIDE if any(map(len, states)) else max(stop - start, 1)
        parts, means = [np.zeros((2, len(spaces), 0))], []
        for first in range(start, stop, stride):
            parts.append(np.empty((2, len(spaces), min(stride, stop - first))))
            whiten(estimator.space, beliefs, first, *parts[-1])
            if stop - first >= LINE_STRIDE:
                means.append(beliefs[:, beliefs.shape[2] + ws.MEAN].copy())
        by_mode = np.reshape(means, (-1, *beliefs.shape[::2])).transpose(1, 2, 0)
        amplitudes = [mean[own] + 1j * mean[own + 1] for mean, own in zip(by_mode, states, strict=True)]
        innovations, weights = np.nan_to_num(np.concatenate(parts, axis=2), posinf=0, neginf=0)
        first, last = np.searchsorted(estimator.shocks["index"], (start, stop))
        return cls(innovations, weights, amplitudes, int(last - first))

    @classmethod
    def join(cls, parts: list["Hearing"]) -> "Hearing":
        by_mode = zip(*(part.line_amplitudes for part in parts), strict=True)
        return cls(
            np.hstack([part.innovations for part in parts]),
            np.hstack([part.weights for part in parts]),
            [np.hstack(amplitudes) for amplitudes in by_mode],
            sum(part.shocks for part in parts),
        )

    def __len__(self) -> int:
        return self.weights.shape[1]

    @property
    def shocks_per_sample(self) -> float:
        return self.shocks / max(len(self), 1)

    def sigmas(self, mode: int) -> tuple[Array, int]:
        """One mode's innovations in sigmas, zero where they say nothing of the noise, and how many do."""
        weights = self.weights[mode]
        if not weights.any():
            return weights, 0
        used = weights > _BLURRED * np.median(weights[weights > 0][::5])
        values = self.innovations[mode] * np.sqrt(weights) * used
        # A few short stretches that are far louder than the rest are disturbances, and no part of the noise.
        powers = np.add.reduceat(values**2, np.arange(0, len(values), _STRETCH))
        loud = powers > _LOUD * max(np.median(powers), _STRETCH)
        if loud.mean() < _FEW:
            used &= ~np.repeat(np.convolve(loud, np.ones(3), "full")[1:-1] > 0, _STRETCH)[: len(used)]
            values *= used
        if not used.any():
            return values, 0
        limit = _CLIP * max(float(np.quantile(np.abs(values[used][::5]), 0.7)), 1.0)
        return np.clip(values, -limit, limit), int(used.sum())

    def loudness(self, run: int) -> float:
        """The largest factor by which a mode's variance exceeds the model, singly or summed over a `run`."""
        factors = [1.0]
        for sigmas, count in map(self.sigmas, range(len(self.weights))):
            sums = np.add.reduceat(sigmas, np.arange(0, len(sigmas), run))
            factors += [float(values @ values) / max(count, 1) for values in (sigmas, sums)]
        return max(factors)

    def cost(self, stop: int) -> float:
        """Twice the negative log-likelihood of the samples before `stop`."""
        innovations, weights = self.innovations[:, :stop], self.weights[:, :stop]
        return float(np.sum(innovations**2 * weights) - np.sum(np.log(weights[weights > 0])))
