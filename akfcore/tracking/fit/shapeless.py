"""Events in a log whose steps have no common shape, such as those of a film on a quartz microbalance.

The fit covers such a step with several shocks, whose sizes mean little. So each run of jumps is reported as
one event, and its size is the change of the readings across it.
"""

from typing import Any

import numpy as np

from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import Model, information_density, within

# In separations: a step is read this far from its jumps, or halfway to the next, and averaged over this.
_REACH, _AVERAGED = 2.0, 0.1


class WholeSteps:
    def __init__(self) -> None:
        # By id. An event can stay open for longer than its readings are kept.
        self._changes_hz: dict[int, Array] = {}

    def of(self, shocks: Any, space: ws.Workspace, model: Model) -> Any:
        """A copy of the shocks in which the first jump of each run stands for all of it."""
        shocks, modes, known_hz = shocks.copy(), len(model.channels), self._changes_hz
        jumps = np.flatnonzero(shocks["kind"] == ws.JUMP)
        runs = np.split(jumps, np.flatnonzero(np.diff(shocks["index"][jumps]) >= model.separation) + 1)
        share = max(channel.size_error for channel in model.channels)
        seen = within(_AVERAGED * model.separation)
        noise_hz2 = np.array([2 / (seen @ information_density(channel)) for channel in model.channels])
        self._changes_hz = {}
        indices, reach = shocks["index"][jumps], _REACH * model.separation
        for run in filter(len, runs):
            first, id_ = shocks[run[0]], int(shocks["id"][run[0]])
            shocks["id"][run[1:]] = 0
            if first["index"] >= space.clock[0]["anchor"] or id_ not in known_hz:
                start, stop = shocks["index"][run[[0, -1]]]
                before = np.max((start + indices[indices < start]) / 2, initial=start - reach)
                after = np.min((stop + indices[indices > stop]) / 2, initial=stop + reach)
                known_hz[id_] = _level_hz(space, model, after) - _level_hz(space, model, before)
            change_hz = self._changes_hz[id_] = known_hz[id_]
            first["shift_hz"][:modes] = change_hz
            first["shift_variance"][:modes] = (share * change_hz) ** 2 + noise_hz2
        return shocks


def _level_hz(space: ws.Workspace, model: Model, start: float) -> Array:
    """Each mode's mean reading from this sample on."""
    indices = round(start) + np.arange(1 + round(_AVERAGED * model.separation))
    slots = indices.clip(0, space.clock[0]["cursor"] - 1) % len(space.series.time_s)
    level_hz: Array = space.series.readings[:, slots].mean(axis=1)
    return level_hz
