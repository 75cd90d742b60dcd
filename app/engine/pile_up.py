"""Landings that come too close together for the samples to show that there were two."""

import math
from collections.abc import Sequence

import numpy as np

from akfcore.results import Event

_FEWEST_EVENTS = 20  # for a rate that is good to a factor of two
_LARGEST_SHARE = 0.01  # as many as the false events that a busy run may have
# The rate is judged from the shortest spacings, so that the times with the source shut do not lower it.
_SHORT_SHARE = 0.25


def pile_up_notices(events: Sequence[Event], sample_rate_hz: float) -> tuple[str, ...]:
    """Two landings between the same two samples are one event, and nothing in the signal can flag it."""
    times_s = sorted(event.time_s for event in events if sum(event.shift_hz) < 0)
    if len(times_s) < _FEWEST_EVENTS:
        return ()
    # At random times, a spacing is below t with the probability 1 − exp(−rate·t).
    spacing_s = max(float(np.quantile(np.diff(times_s), _SHORT_SHARE)), 1 / sample_rate_hz)
    landings_per_s = -math.log1p(-_SHORT_SHARE) / spacing_s
    share = landings_per_s / sample_rate_hz
    if share <= _LARGEST_SHARE:
        return ()
    return (
        f"At {landings_per_s:.2g} landings and {sample_rate_hz:g} samples a second, {share:.0%} of the "
        "events or more are two landings counted as one, with no flag. They can make a false peak at the "
        "sum of two masses. Lower the landing rate, or raise the sample rate.",
    )
