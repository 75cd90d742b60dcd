"""Excursions of a log that come back, such as a particle's transit, which must not go unsaid.

The fit may take them for pairs of jumps, and then reports those. If there are many, the learner may take
them for noise instead. This check knows no model, so it sees them either way.
"""

import numpy as np

from akfcore.tracking.estimator import Estimator
from akfcore.tracking.kalman.workspace import RAMP
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model.layout import Array

# Widths in samples. Each must fit this many times into the stretch, for its usual size to be known.
_WIDTHS, _FEWEST_WIDTHS = (4, 16, 64), 100
_STANDS_OUT = 12.0
# So many steps fix their usual size to some 5%.
_ENOUGH_STEPS = 1024


class DipWatch:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def review(self, estimator: Estimator, *, closing: bool) -> None:
        clock, series, shocks = estimator.clock, estimator.space.series, estimator.shocks
        start, stop = clock["anchor"], clock["cursor" if closing else "boundary"]
        slots = np.arange(start, min(clock["cursor"], stop + 3 * _WIDTHS[-1])) % len(series.time_s)
        # Whatever the fit has explained is reported already, unless close shocks are reported as one.
        taken = shocks["index"][(shocks["kind"] != RAMP) & (not estimator.model.steps_are_shapeless)] - start
        readings_hz = series.readings.take(slots, axis=1)
        sums_hz = np.cumsum(readings_hz - readings_hz[:, :1], axis=1)
        found: list[int] = []
        for width in (width for width in _WIDTHS if width * _FEWEST_WIDTHS <= len(slots)):
            sigmas = np.max([_excursions(own, width) for own in sums_hz], axis=0)
            places = np.flatnonzero(sigmas > _STANDS_OUT)
            for place in (places[np.argsort(-sigmas[places])] + 1) * width + width // 2:
                reach = 3 * width + min(estimator.model.separation, 3 * width)
                if place < stop - start and np.all(np.abs(np.append(taken, found) - place) > reach):
                    found.append(place)
        self._ledger.count_dips(series.time_s[slots[sorted(found)]].tolist())


def _excursions(sums_hz: Array, width: int) -> Array:
    """How far each mean over `width` lies beyond both its neighbours, in usual steps between two."""
    steps_hz = np.diff(sums_hz[::width], 2)
    some = slice(None, None, len(steps_hz) // _ENOUGH_STEPS + 1)
    steps_hz -= np.median(steps_hz[some])
    usual_hz = 1.4826 * np.median(np.abs(steps_hz[some])) or np.inf
    # An excursion may lie across two means, so the way back may take two steps.
    there, back = steps_hz[:-2], steps_hz[1:-1] + steps_hz[2:]
    result: Array = np.where(there * back < 0, np.minimum(np.abs(there), np.abs(back)), 0) / usual_hz
    return result
