"""The tracking step that a live run and its replay share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from akfcore.block import Block
from akfcore.results import Update
from akfcore.tracking import LogNoise, Tracker
from app.settings import Settings

_MOST_HELD = 3_000_000


@dataclass(frozen=True)
class Setup:
    """All that decides how samples are tracked. `pause` says why they are not, as during a sweep."""

    settings: Settings
    sample_rate_hz: float
    pause: str | None = None

    @property
    def tracking(self) -> bool:
        return not self.pause and all(mode.calibration != "none" for mode in self.settings.modes)


class Pipeline:
    """The same setups at the same samples give the same events, however the stream is cut.

    Untracked samples get NaN estimates. Those that only await the noise or the calibration are held, and
    searched for events once it is known. `log_noise` serves blocks of the kind "frequency".
    """

    def __init__(self, setup: Setup, log_noise: Sequence[LogNoise] = ()) -> None:
        self.setup = setup
        self.tracker: Tracker | None = None
        self.active = False
        self._log_noise = log_noise
        self._tuned = setup
        self._interrupted = self._stale = False
        self._held: list[Block] = []
        self._held_samples = 0
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        """Take effect from the next sample. A pause, however short, makes the tracker start afresh."""
        settings = setup.settings
        active = setup.tracking and (bool(self._log_noise) or all(mode.ready for mode in settings.modes))
        self._interrupted |= self.active and not active
        self.setup, self.active = setup, active
        if not setup.tracking:
            self._held, self._held_samples = [], 0

    def process(self, block: Block) -> Update:
        earlier = self._catch_up()
        if self.active and len(block):
            return _merge(earlier, self._track(block))
        if self.setup.tracking and len(block):
            self._held_samples += len(block)
            self._held.append(block)
            if self._held_samples > _MOST_HELD:
                self._held.clear()
        unknown = np.full(block.signal.shape, np.nan)
        return _merge(earlier, Update(block.time_s, unknown, unknown, unknown[0]))

    def finish(self) -> Update:
        """Finalise the events. Tracking may go on afterwards, afresh."""
        nothing = Block.empty(len(self.setup.settings.modes))
        earlier = self.process(nothing)
        self._interrupted = True
        return _merge([earlier], self.process(nothing))

    def _catch_up(self) -> list[Update]:
        updates = []
        interrupted, self._interrupted = self._interrupted, False
        if interrupted and self.tracker:
            self._stale = True
            updates.append(self.tracker.finish())
        if self.active:
            held, self._held, self._held_samples = self._held, [], 0
            updates += [self._track(Block.join(held[at : at + 20])) for at in range(0, len(held), 20)]
        return updates

    def _track(self, block: Block) -> Update:
        settings, rate_hz = self.setup.settings, self.setup.sample_rate_hz
        modes = self._log_noise or settings.modes
        if self.tracker is None:
            self.tracker = Tracker(modes, rate_hz, settings.detector, kind=block.kind)
        elif self.setup is not self._tuned:
            self.tracker.retune(modes, settings.detector, rate_hz)
        if self._stale:
            self.tracker.restart()
        self._tuned, self._stale = self.setup, False
        return self.tracker.process(block)


def _merge(earlier: list[Update], last: Update) -> Update:
    """The estimates of the last update, with the news of them all."""
    if not earlier:
        return last
    withdrawn = tuple(id_ for update in (*earlier, last) for id_ in update.withdrawn)
    events = {event.id: event for update in (*earlier, last) for event in update.events}
    return replace(
        last, events=tuple(e for e in events.values() if e.id not in withdrawn), withdrawn=withdrawn
    )
