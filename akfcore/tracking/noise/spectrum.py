"""Measured spectra of the noise, and their fit by a sum of known shapes.

Frequencies are in cycles a sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akfcore.tracking.model.channel import Channel
from akfcore.tracking.model.components import difference_gain
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import FREQUENCIES, information_density

# No model fits a real spectrum to better than some 3%, so no band counts for more than this many bins.
# Otherwise the many bins at high frequencies would drown the few that decide a jump's error.
_MOST_BINS = 1000
# A difference of this many robust sigmas is a jump or a spike, and no part of the first guess.
_OUTLYING = 4.0
# A fit has converged when a step changes it by this much, in χ².
_CONVERGED = 0.1


class Bands(NamedTuple):
    """A spectrum, and the number of independent values in each of its bands.

    Only the share `heard` of the true spectrum is in `density`. In place of the rest, it has `assumed`.
    """

    frequencies: Array
    density: Array
    counts: Array
    heard: Array | float = 1.0
    assumed: Array | float = 0.0


class Measured:
    """The mean periodogram of one mode's noise over `span` samples, with no jumps in it.

    The filter whitens the readings under its model. The spectrum of what it leaves is therefore the true
    spectrum over the model's. Where the sizes of events have absorbed the noise, that ratio is 1.
    """

    def __init__(self, span: int) -> None:
        self.span = span
        self.frequencies = np.arange(1, span // 2) / span
        self.samples = 0.0
        # Sums over the samples: of the periodogram, the share that was absorbed, and the model of that.
        self._sums = np.zeros((3, len(self.frequencies)))
        self._latest: tuple[Channel, Array] | None = None

    def model(self, channel: Channel) -> Array:
        if not (self._latest and self._latest[0] is channel):
            self._latest = channel, channel.spectrum(self.frequencies, resolution=0.5 / self.span)
        return self._latest[1]

    def transform(self, sigmas: Array) -> np.ndarray:
        return np.fft.rfft(sigmas, self.span)[1 : self.span // 2]

    def add(self, channel: Channel, sigmas: Array, samples: int, shocks_per_sample: float = 0.0) -> None:
        model, transform = self.model(channel), self.transform(sigmas)
        self._sums[0] += (transform.real**2 + transform.imag**2) * model
        self.samples += samples
        if shocks_per_sample:
            absorbed = samples / (1 + model * _resistance(channel, shocks_per_sample, self.frequencies))
            self._sums[1] += absorbed
            self._sums[2] += absorbed * model

    def assume(self, channel: Channel, samples: float) -> None:
        """Forget all, and start as if the model had been measured over so many samples."""
        self._sums[0], self._sums[1:], self.samples = samples * self.model(channel), 0, samples

    def fade(self, most_samples: float) -> None:
        if self.samples > most_samples:
            self._sums, self.samples = self._sums * most_samples / self.samples, most_samples

    def ratio(self, channel: Channel) -> Array:
        """The measured spectrum over the channel's, in each bin."""
        result: Array = self._sums[0] / (self.samples * self.model(channel))
        return result

    def bands(self, channel: Channel) -> Bands:
        lines = [line for line in channel.noise.lines if line.frequency_hz]
        peaks = [line.frequency_hz * channel.interval_s * self.span - 1 for line in lines]
        edges = band_edges(len(self.frequencies), peaks)
        frequencies = band_means(self.frequencies, edges)
        # Each band is averaged as a ratio to the model, which is level within it.
        model = channel.spectrum(frequencies, resolution=0.5 / self.span) / self.samples
        density, assumed = (band_means(row / self.model(channel), edges) * model for row in self._sums[::2])
        heard = 1 - band_means(self._sums[1], edges) / self.samples
        counts = np.diff(edges) * self.samples / self.span
        return Bands(frequencies, density, 1 / (1 / counts + 1 / _MOST_BINS), heard, assumed)


def _resistance(channel: Channel, shocks_per_sample: float, frequencies: Array) -> Array:
    """With the noise's density S, the sizes of jumps at random times absorb the share 1 / (1 + S × this).

    They absorb most where a step stands out most, and one value of the spectrum each.
    """
    information, steps = information_density(channel), 2 * np.gradient(FREQUENCIES)
    levels = np.geomspace(1e-2, 1e2 / shocks_per_sample, 40) * np.interp(
        shocks_per_sample, FREQUENCIES, information / steps
    )
    absorbed = (information / (information + levels[:, None] * steps)) @ steps
    level = np.exp(np.interp(-np.log(shocks_per_sample), -np.log(absorbed), np.log(levels)))
    result: Array = level * difference_gain(frequencies) / channel.gain(frequencies)
    return result


def band_edges(bins: int, peaks: Sequence[float] = ()) -> np.ndarray:
    """Narrow bands at low frequencies and beside each of the `peaks`, and even ones at high frequencies."""
    offsets = 2.0 ** np.arange(0, 10, 0.7) - 0.5
    round_peaks = [peak + 0.5 + side * offsets for peak in peaks for side in (-1, 1)]
    edges = np.concatenate([np.geomspace(1, bins + 1, 50) - 1, np.linspace(0, bins, 25), *round_peaks])
    return np.unique(edges.round().clip(0, bins).astype(int))


def band_means(values: np.ndarray, edges: np.ndarray) -> Array:
    result: Array = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    return result


def typical_bands(steps: Array) -> Bands:
    """A first spectrum of a series, from its steps, which jumps cannot inflate however dense they are."""
    steps = steps - np.median(steps)
    sigma = 1.4826 * np.median(np.abs(steps))
    if sigma:
        steps = np.where(np.abs(steps) < _OUTLYING * sigma, steps, 0)
    # Rises too gentle to stand out are left out by taking the median of many short segments. Longer
    # segments add the lower frequencies, where those rises pass for wander.
    longest = int(np.clip(2 ** np.floor(np.log2(steps.size / 16)), 16, 4096))
    parts, highest = [], 0.5
    for length in sorted({min(256, longest), longest}):
        segments = steps[: steps.size // length * length].reshape(-1, length)
        window = np.hanning(length + 1)[:-1]
        power = np.abs(np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * window)) ** 2
        bins = np.arange(2, round(highest * length))
        density = np.median(power, axis=0)[bins] / np.log(2) / np.sum(window**2)
        counts = np.full(bins.size, min(len(segments) / 4, _MOST_BINS / 10))
        parts.append((bins / length, density / difference_gain(bins / length), counts))
        highest = 2 / length
    return Bands(*np.hstack(parts[::-1]))


def fit_shapes(bands: Bands, shapes: Array, known: Array) -> tuple[Array, float]:
    """Whittle's fit of `known` plus non-negative amounts of `shapes`, by reweighted least squares.

    Returns the amounts and the deviance, which is about the number of bands if the fit is good.
    """
    from scipy.optimize import nnls

    measured = np.maximum(bands.density, 1e-300)
    shapes, known = shapes * bands.heard, known * bands.heard + bands.assumed
    amounts, model = np.zeros(len(shapes)), np.maximum(measured, known) if len(shapes) else known
    for step in range(10 if len(shapes) else 0):
        weights = np.sqrt(bands.counts) / model
        design = (shapes * weights).T
        norms = np.linalg.norm(design, axis=0) + 1e-300
        fitted = nnls(design / norms, (measured - known) * weights, maxiter=1000)[0] / norms
        # Damping keeps a sparse band from throwing the weights back and forth.
        amounts = fitted if step < 3 else (amounts + fitted) / 2
        was, model = model, np.maximum(known + amounts @ shapes, 1e-3 * measured)
        if bands.counts @ (model / was - 1) ** 2 < _CONVERGED:
            break
    return amounts, float(2 * bands.counts @ (measured / model - np.log(measured / model) - 1))
