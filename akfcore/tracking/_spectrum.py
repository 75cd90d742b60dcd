"""Noise spectra on roughly logarithmic bands, and their fit by a sum of known shapes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# How much a component must improve twice the log-likelihood, to be more than chance.
SIGNIFICANT = 5.0


class Bands:
    """Bands of the periodogram of `samples` values. Frequencies are in cycles for each sample."""

    def __init__(self, samples: int, lowest: int = 1) -> None:
        top = samples // 2
        edges = np.concatenate([np.geomspace(lowest, top, 70), np.linspace(lowest, top, 40)])
        self._edges = np.unique(edges.astype(int))
        self.counts = np.diff(self._edges).astype(float)
        self.frequencies = (self._edges[:-1] + (self.counts - 1) / 2) / samples

    def average(self, periodogram: Array) -> Array:
        result: Array = np.add.reduceat(periodogram[: self._edges[-1]], self._edges[:-1]) / self.counts
        return result


def typical_spectrum(steps: Array) -> tuple[Array, Array, Array]:
    """Frequencies, density and weights of a series, from its steps. A median ignores occasional jumps."""
    length = int(np.clip(2 ** np.floor(np.log2(steps.size / 16)), 16, 512))
    segments = steps[: steps.size // length * length].reshape(-1, length)
    window = np.hanning(length + 1)[:-1]
    segments = (segments - segments.mean(axis=1, keepdims=True)) * window
    typical = np.median(np.abs(np.fft.rfft(segments)) ** 2, axis=0) / np.log(2) / np.sum(window**2)
    frequencies = np.arange(2, length // 2) / length
    return (
        frequencies,
        typical[2:-1] / difference_gain(frequencies),
        np.full(frequencies.size, len(segments) / 4),
    )


def difference_gain(frequencies: Array) -> Array:
    return 4 * np.sin(np.pi * frequencies) ** 2


def state_space_spectrum(transition: Array, covariances: Array, frequencies: Array) -> Array:
    """The density of the last state, under each of several process noises."""
    size = len(transition)
    turn = np.exp(2j * np.pi * frequencies)[:, None, None]
    response = np.linalg.inv(turn * np.eye(size) - transition)[:, -1]
    spectra: Array = np.einsum("fi,nij,fj->nf", response, covariances, response.conj()).real
    return np.maximum(spectra, 0)


def fit_shapes(measured: Array, counts: Array, shapes: Array, known: Array) -> tuple[Array, float]:
    """Whittle's fit of `known` plus non-negative amounts of `shapes`, and its deviance."""
    from scipy.optimize import nnls

    amounts, model = np.zeros(len(shapes)), np.maximum(measured, 1e-300)
    if not len(shapes):
        model = known
    for step in range(12 if len(shapes) else 0):
        weights = np.sqrt(counts) / model
        design = (shapes * weights).T
        norms = np.linalg.norm(design, axis=0)
        fitted = nnls(design / norms, (measured - known) * weights, maxiter=1000)[0] / norms
        # Damping keeps a sparse band from throwing the weights back and forth.
        amounts = fitted if step in (0, 11) else (amounts + fitted) / 2
        model = np.maximum(known + amounts @ shapes, 1e-3 * measured + 1e-300)
    return amounts, float(2 * np.sum(counts * (measured / model + np.log(model))))


def fit_sparingly(measured: Array, counts: Array, shapes: Array, known: Array, optional: list[int]) -> Array:
    """As `fit_shapes`, but each of the `optional` shapes stays only if the data need it."""
    used = np.ones(len(shapes), bool)
    best, deviance = fit_shapes(measured, counts, shapes, known)
    for index in optional:
        trial = used & (np.arange(len(shapes)) != index)
        amounts, without = fit_shapes(measured, counts, shapes[trial], known)
        if without < deviance + SIGNIFICANT:
            used, deviance, best = trial, without, np.zeros(len(shapes))
            best[trial] = amounts
    return best
