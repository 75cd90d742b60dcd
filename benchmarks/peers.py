"""Plain methods for a frequency log, which the joint fit has to beat.

Each is told the log's response time.
"""

import math
from collections.abc import Sequence

import numpy as np

from akfcore import Block, Event

# Windows of this many response times, on either side of a gap of that many for the rise.
_WINDOW, _GAP = 3, 4
_SIGMAS = 5.0


def two_windows(block: Block, response: float) -> list[Event]:
    """The mean after less the mean before, wherever that stands out from its own robust scatter."""
    window, gap = max(math.ceil(_WINDOW * response), 2), math.ceil(_GAP * response)
    sums = np.cumsum(block.signal - block.signal[:, :1], axis=1)
    means = (sums[:, window:] - sums[:, :-window]) / window
    steps_hz = means[:, window + gap :] - means[:, : -window - gap]
    # Landings lower the frequency, so only the rising side tells the noise.
    sigmas_hz = np.array([np.median(own[own > 0]) / 0.6745 for own in steps_hz])
    statistic, onsets = np.sum((steps_hz / sigmas_hz[:, None]) ** 2, axis=0), []
    while statistic[peak := int(statistic.argmax())] > _SIGMAS**2 + 2 * len(sigmas_hz):
        onsets.append(peak + window + 1)
        statistic[max(peak - window - gap, 0) : peak + window + gap] = 0
    return _sized(block, sorted(onsets), response)


def pelt(block: Block, response: float) -> list[Event]:
    """ruptures' exact search for changes of the mean. It takes noise for white, so it gets block means."""
    import ruptures

    length = max(math.ceil(_GAP * response), 1)
    means = block.signal[:, : len(block) // length * length].reshape(block.modes, -1, length).mean(axis=2)
    sigmas_hz = np.array([np.median(own[own > 0]) / 0.6745 for own in np.diff(means)]) / math.sqrt(2)
    scaled = ((means - means[:, :1]) / sigmas_hz[:, None]).T
    cuts = ruptures.KernelCPD("linear", min_size=2).fit(scaled).predict(pen=_SIGMAS**2 + 2 * block.modes)[:-1]
    # The onset is then placed at the steepest fall nearby.
    lag = max(round(response), 1)
    falls = np.sum((block.signal[:, lag:] - block.signal[:, :-lag]) / sigmas_hz[:, None], axis=0)
    lows = [max((cut - 1) * length - lag, 0) for cut in cuts]
    return _sized(
        block, sorted({low + 1 + int(falls[low : low + 2 * length].argmin()) for low in lows}), response
    )


def _sized(block: Block, onsets: Sequence[int], response: float) -> list[Event]:
    """The difference of the means on either side, up to the neighbours. Neither method gives a sigma."""
    window, gap = max(math.ceil(_WINDOW * response), 8), math.ceil(_GAP * response)
    events, edges = [], [-gap, *onsets, len(block)]
    for number, (previous, onset, following) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        first, settled = min(max(previous + gap, onset - window), onset - 1), min(onset + gap, len(block) - 1)
        before = block.signal[:, first:onset].mean(axis=1)
        after = block.signal[:, settled : max(min(following, settled + window), settled + 1)].mean(axis=1)
        time_s = float(block.time_s[onset])
        events.append(
            Event(number, time_s, time_s, tuple(after - before), (math.nan,) * block.modes, tuple(before))
        )
    return events
