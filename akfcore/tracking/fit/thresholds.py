"""The penalty that a shock pays, from the rate of false alarms that is wanted.

Noise alone gives each onset a statistic that is χ² with one degree of freedom for each mode. Onsets within
some width of each other exceed a threshold T together, so the rate is P(χ² > T) / width. The width follows
from the correlation ρ of two onsets' statistics: if one exceeds T, so does the other with the chance
2·Φ(−√(T·(1 − ρ) / (1 + ρ))). It depends on how well the jump is measured.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from akfcore.tracking.kalman.workspace import Thresholds
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import Model, information_density, within

_SPANS = np.exp2(np.arange(22, dtype=np.float64))
# A jump is never let in by a test that noise passes more often than this.
_LOOSEST_TEST = 0.1
# For a random walk, the samples above the threshold round one of them number four times the width.
_ABOVE_PER_WIDTH, _REACH, _CHANCES = 4.0, 64.0, 2.0
# In a whole run of so few widths, one jump takes up what would be about two false alarms in a long one.
_FEW_WIDTHS = 50
# A landing is faint if its statistic is under this many times the threshold. Only where there are such
# landings can a lower threshold find more, so only they earn it.
_FAINT = 2.0
# The false events allowed for each faint landing, and at most for each landing. The second is well under
# the 1% that is promised, since the count in one run scatters.
_FALSE_PER_FAINT, _FALSE_PER_LANDING = 0.01, 0.0015
_REMEMBERED_LANDINGS = 256


class Penalties:
    """`factor` multiplies them all, where the noise is higher than the model or has heavy tails."""

    def __init__(self, model: Model) -> None:
        self.factor = 1.0
        self.lowest_share = 1.0  # of the blank run's threshold, that faint landings have been asked for
        self._landings: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_LANDINGS)
        self.use(model)

    def use(self, model: Model, largest_eigenvalue: float = 1.0) -> None:
        """The eigenvalue is that of the correlation between the modes' errors."""
        self._model, self._eigenvalue = model, largest_eigenvalue
        self._loss = np.array(
            [within(_SPANS[:, None]) @ information_density(channel) for channel in model.channels]
        )
        self._rate = model.detector.false_alarms_per_hour / 3600 * model.interval_s
        self._blank = self._for_rate(self._rate)

    @property
    def sharpest(self) -> float:
        """For a jump that is seen for a few samples only, as by the live filter."""
        return self.factor * float(self._blank[0])

    def for_information(self, information: Array) -> float:
        """For a jump whose sizes have these inverse variances, in a blank run."""
        lost = np.mean(self._loss / information[:, None], axis=0)
        return self.factor * float(np.interp(0, np.log(lost), self._blank))

    def remember(self, landings: Iterable[tuple[int, float]]) -> None:
        """Take note of settled landings, each with its sample and its statistic."""
        self._landings.extend(landings)

    def thresholds(self, open_landings: Iterable[tuple[int, float]], now: int) -> Thresholds:
        is_short = 0 < now < self._model.look_back
        blank = lowered = self._for_rate(self._rate, now) if is_short else self._blank
        landings = [*self._landings, *open_landings]
        # The first few could be false alarms themselves.
        limit = _FAINT * self.sharpest
        faint = sum(statistic < limit for _, statistic in landings) - 2
        # Where the threshold had to be raised, the rate of false alarms below it is unknown.
        if faint > 0 and self._model.detector.admit_faint and self.factor == 1:
            since = landings[0][0] if len(self._landings) == _REMEMBERED_LANDINGS else 0
            allowed = min(_FALSE_PER_FAINT * faint, _FALSE_PER_LANDING * len(landings)) / (now - since)
            # Only half of the false alarms lower the resonance.
            lowered = np.minimum(self._for_rate(2 * allowed), blank)
            self.lowest_share = min(self.lowest_share, lowered[0] / self._blank[0])
        return Thresholds(self.factor * blank, self.factor * lowered, self._loss)

    def _for_rate(self, per_sample: float, samples: float = np.inf) -> Array:
        from scipy.special import ndtr

        if raw := self._model.detector.threshold:
            return np.full(len(_SPANS), raw)
        # By the time for which a jump is seen, and by how far off another onset is: 1 − their correlation.
        apart = np.minimum(np.mean(self._loss[:, None] / self._loss[:, :, None], axis=0), 1)
        thresholds = self._for_chances(np.full(len(_SPANS), per_sample))
        for _ in range(3):
            together = 2 * ndtr(-np.sqrt(thresholds[:, None] * apart / (2 - apart)))
            # Under flicker they now and then exceed together over a great span. That is one false alarm
            # too, so the sum is cut off far beyond the close neighbours.
            reach = np.minimum(_REACH * (1 + _summed(together**2, _SPANS)), _SPANS)
            widths = 1 + _summed(together, reach) / _ABOVE_PER_WIDTH
            widths *= 1 + np.minimum(_FEW_WIDTHS * widths / samples, 1)
            # Each period is judged with new data, which gives the noise another chance.
            thresholds = self._for_chances(per_sample / (1 / widths + _CHANCES / self._model.look_back))
        return np.minimum.accumulate(thresholds)

    def _for_chances(self, chances: Array) -> Array:
        from scipy.special import chdtri

        modes, chances = len(self._model.channels), np.minimum(chances, _LOOSEST_TEST)
        # Where the modes' noises go together, the tail is that of the one direction in which they do.
        together = self._eigenvalue * chdtri(1, chances) + modes - self._eigenvalue
        thresholds: Array = np.maximum(chdtri(modes, chances), together)
        return thresholds


def _summed(by_distance: Array, reach: Array) -> Array:
    """Each row's sum over the onsets on both sides, up to its `reach`."""
    result: Array = by_distance[:, 0] + 2 * np.trapezoid(by_distance, np.minimum(_SPANS, reach[:, None]))
    return result
