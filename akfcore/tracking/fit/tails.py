"""Whether the noise makes jumps of its own, which a Gaussian model cannot know.

Landings move the resonance one way, and by amounts that have nothing to do with the threshold. The noise's
own jumps go both ways, and most of them only just pass. A real oscillator makes such jumps, and so does a
slow noise that the model lacks.
"""

from typing import Any

import numpy as np

from akfcore.tracking.kalman.workspace import JUMP
from akfcore.tracking.model.layout import Array

# The threshold is raised in steps of this factor. A jump within one step of it has only just passed.
STEP, HIGHEST = 1.5, 1.5**4
# So many of those, of the rarer sign, are more than chance, on top of the false alarms that are due.
_TOO_MANY = 2


def margins(shocks: Any) -> Array:
    """Each jump's statistic over its penalty, with the sign of its size."""
    jumps = shocks[shocks["kind"] == JUMP]
    result: Array = np.sign(jumps["size"].sum(axis=1)) * jumps["statistic"] / jumps["penalty"]
    return result


def noise_makes_jumps(margins: Array, false_alarms_due: float) -> bool:
    rarer = min((np.abs(margins[side * margins > 0]) for side in (-1, 1)), key=lambda own: np.sum(own < STEP))
    barely = np.count_nonzero(rarer < STEP)
    return bool(
        barely >= _TOO_MANY + 2 * false_alarms_due and 3 * barely >= np.count_nonzero(rarer < HIGHEST)
    )


def are_left(margins: Array, factor: float) -> bool:
    """Whether a log's own small steps still pass a threshold that is raised by `factor`."""
    heights = np.abs(margins) * factor
    small, larger = margins[heights < HIGHEST], margins[(heights >= HIGHEST) & (heights < HIGHEST**2)]
    fewer = _of_rarer_sign(small)
    if factor == 1 and _of_rarer_sign(larger) > fewer:
        return False  # these are the faintest of many particles that come and go
    # Once the log is known to make them, even one that goes against the landings is its own.
    # Those that go with them are faint landings if larger ones are commoner.
    any_left = len(small) >= max(_TOO_MANY, len(larger)) or np.any(small * np.sign(margins).sum() < 0)
    return bool(fewer >= _TOO_MANY or (factor > 1 and any_left))


def _of_rarer_sign(margins: Array) -> int:
    return int(min(np.count_nonzero(margins > 0), np.count_nonzero(margins < 0)))
