"""What a threshold crossing was: where a jump began, or a spike that only looked like one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Array, FilterBank, Hypotheses

# Onsets whose statistic is within this of the best cannot be told from it.
_PLAUSIBLE = 2.0
OUTLIER = 20.0
# Radians by which the phase may turn within the demodulator's memory, for the rise to count as linear.
_LINEAR_RISE = 0.1
# How much better a jump with no drift must fit than a drift with no jump.
_DRIFT_MARGIN = 5.0


@dataclass(frozen=True)
class Onset:
    """A jump that first showed in one of the samples `start` to `stop`. Sizes are in the filter's units."""

    start: int
    stop: int
    best: int
    time_s: float
    sizes: Array
    variances: Array
    statistic: float
    is_double: bool = False


def find_onset(bank: FilterBank, low: int, high: int, end: int, direction: int) -> Onset:
    """The likeliest first sample from `low` to `high`, judged on the samples before `end`, coarse to fine."""
    low = min(max(low, bank.earliest), high)
    while True:
        spacing = math.ceil((high - low + 1) / bank.onset_lanes)
        found = bank.scan(low, spacing, end, direction)
        statistic = found.statistic[: (high - low) // spacing + 1]
        best = int(statistic.argmax())
        plausible = np.flatnonzero(statistic >= statistic[best] - _PLAUSIBLE)
        first, last = low + int(plausible[0]) * spacing, low + int(plausible[-1]) * spacing
        if spacing == 1 or last - first >= 3 * spacing:
            break
        low, high = max(first - spacing, low), min(last + spacing, high)
    # A lane for sample k is a jump just after sample k − 1, so the window reaches one sample either side.
    start, stop = max(first - 1, bank.earliest), last + 1
    time_s = bank.time_of(low + best * spacing - 1)
    interval_s = bank.constants[0]["interval_s"]
    if bank.time_of(last) - bank.time_of(start - 1) > 2 * interval_s * (stop - start):
        time_s = (bank.time_of(last) + bank.time_of(start - 1)) / 2
    # A mode that saw none of these samples knows nothing of the size.
    information = np.maximum(found.information[:, best], 1e-2 / bank.constants["prior_variance"])
    sizes = found.projection[:, best] / information
    memory, tau = bank.constants["memory"], bank.constants["tau"]
    bent = np.abs(sizes) * np.minimum(memory, tau) > _LINEAR_RISE * tau
    if direction != at.DRIFT and bent.any():
        # A rise that is not linear is fitted late, and its foot would bias the level and the drift before it.
        start = max(start - math.ceil(min(memory[bent].max(), end - high)), bank.earliest)
    return Onset(
        start,
        stop,
        low + best * spacing,
        time_s,
        sizes,
        1 / information,
        statistic[best],
    )


def judge_double(bank: FilterBank, onset: Onset, span: int) -> Onset:
    """Mark an onset that one jump fits worse than noise and a whole sample's error in time would explain."""
    end = bank.cursor
    if end - onset.start > 3 * span:
        return onset
    lanes = bank.hypotheses()
    neighbours = lanes.statistic[np.abs(lanes.onsets - onset.best) == 1]
    surprise = bank.surprise(max(onset.start - span, bank.earliest), end)
    misfit = surprise.sum() - onset.statistic - surprise.size
    allowed = 4 * math.sqrt(2 * surprise.size) + onset.statistic - neighbours.min(initial=onset.statistic)
    return replace(onset, is_double=bool(misfit > allowed))


def jump_passes_for_drift(bank: FilterBank, threshold: float) -> bool:
    """Whether a jump with no drift fits so well that it should count as a crossing.

    While the drift is still unknown it absorbs most of a small jump, and regular jumps could pass for it.
    """
    drift, variance = (values[:, None] + at.NO_INFORMATION for values in bank.belief(at.DRIFT))
    needed = max(_DRIFT_MARGIN, threshold - np.sum(drift**2 / variance))

    def gain_over_drift(lanes: Hypotheses) -> Array:
        left = drift + lanes.effect_on_drift * lanes.projection / lanes.information
        doubt = variance + lanes.effect_on_drift**2 / lanes.information
        return lanes.statistic - np.sum(left**2 / doubt, axis=0)

    lanes = bank.hypotheses()
    gains = gain_over_drift(lanes)
    if gains.max() < needed - 15 or lanes.statistic.max() < _DRIFT_MARGIN:
        return False
    # The gain hangs on the onset more finely than the lanes are spaced.
    age = bank.cursor - int(lanes.onsets[gains.argmax()])
    low = max(bank.cursor - 3 * age // 2, bank.earliest)
    return bool(gain_over_drift(bank.peek(low, age // bank.onset_lanes + 1)).max() > needed)


def remove_spike(bank: FilterBank, span: int, statistic: float, threshold: float) -> bool:
    """If leaving out a few of the last `span` samples explains them better than a jump does, do so."""
    now = bank.cursor
    start = max(now - span, bank.earliest)
    surprise = bank.surprise(start, now)
    jump_misfit = surprise.sum() - statistic
    outliers = np.flatnonzero(surprise.max(axis=0, initial=0) > OUTLIER)
    if not outliers.size or jump_misfit < 0.2 * surprise.sum():
        return False
    first = start + int(outliers[0])
    trials = [(first, [at.MISSING] * length) for length in (1, 2, 3)]
    if not bank.is_transient:
        # A spike that came through the demodulator's filter upsets the fast states, as a brief event would.
        trials.append((first - 1, [at.MISSING, at.DISTURBED]))
    for index, marks in trials:
        if index < bank.earliest or index + len(marks) >= now:
            continue
        slots = bank.slots(index, index + len(marks))
        saved = bank.samples.quality[:, slots].copy()
        bank.go_to(index)
        bank.samples.quality[:, slots] = marks
        bank.run(now)
        misfit = bank.surprise(start, now).sum()
        if bank.hypotheses().statistic.max() < threshold / 2 and misfit + OUTLIER / 2 < jump_misfit:
            return True
        bank.samples.quality[:, slots] = saved
        bank.go_to(index)
        bank.run(now)
    return False
