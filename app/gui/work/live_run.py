"""Following an engine's run, so that it can be saved whether or not it was recorded."""

import math
from collections.abc import Sequence
from pathlib import Path

from akfcore.results import Event
from app.analysis.saved import Analysis, LiveRun, Source
from app.analysis.troubles import first_and_last, troubles
from app.engine import Engine, Message
from app.recording import Note
from app.tracked import VIEW_KEY

_MOST_PLAIN_LINES = 2000  # of the log. Notes and changes of settings are all kept.
MARK_LEVELS = "note", "change"


class RunFollower:
    """It outlives the connection: a closed engine still has its last snapshot, events and history."""

    def __init__(self, engine: Engine, *, real: bool) -> None:
        self.engine, self.real = engine, real
        self.log: list[Note] = []
        self._recorded_s: list[tuple[Path, float, float]] = []
        self._recording: Path | None = None
        self._revision = self._logged = 0
        self._seen_s = 0.0

    def take_events(self) -> dict[int, Event | None]:
        self._revision, changes = self.engine.events.changes(self._revision)
        return changes

    def take_messages(self) -> list[Message]:
        """The lines of the log that are new. This also notes which stretches are being recorded."""
        snapshot = self.engine.snapshot
        if snapshot.recording and snapshot.recording != self._recording:
            # A file that is recorded again has lost what it held.
            self._recorded_s = [part for part in self._recorded_s if part[0] != snapshot.recording]
            began_s = snapshot.time_s if self._seen_s else -math.inf
            self._recorded_s.append((snapshot.recording, began_s, math.inf))
        if self._recording and snapshot.recording != self._recording:
            end_s = self._seen_s if snapshot.running else snapshot.time_s
            self._recorded_s = [
                (path, start_s, end_s if path == self._recording else stop_s)
                for path, start_s, stop_s in self._recorded_s
            ]
        self._recording, self._seen_s = snapshot.recording, snapshot.time_s
        new = [message for message in snapshot.messages if message.number > self._logged]
        if new:
            self._logged = new[-1].number
            self.log += [Note(one.time_s, one.clock.isoformat(), one.level, one.text) for one in new]
            self._shorten_log()
        return new

    def unrecorded(self, events: Sequence[Event]) -> list[Event]:
        return [
            event
            for event in events
            if not any(start_s <= event.time_s <= end_s for _, start_s, end_s in self._recorded_s)
        ]

    def added_to(self, analysis: Analysis, events: Sequence[Event]) -> Analysis:
        """The analysis with this run's events, log, sweeps and recordings."""
        snapshot = self.engine.snapshot
        live = LiveRun(
            settings=snapshot.settings,
            events=events,
            span_s=self.engine.history.span_s or (0.0, 0.0),
            samples=snapshot.samples,
            lost_samples=snapshot.lost_samples,
            warnings=list(troubles(self.log).values()),
            log=self.log,
        )
        sources = [Source(path=path) for path, _, _ in self._recorded_s]
        view = analysis.view | {VIEW_KEY: self.engine.history.tracked_s}
        return analysis.replace(live=live, sources=sources, curves=snapshot.curves, view=view)

    def _shorten_log(self) -> None:
        if len(self.log) > 2 * _MOST_PLAIN_LINES:
            old, recent = self.log[:-_MOST_PLAIN_LINES], self.log[-_MOST_PLAIN_LINES:]
            # The first and the last of each warning stay, since a report lists them all.
            ends = {line for both in first_and_last(old).values() for line in both}
            kept = [line for line in old if line.level in MARK_LEVELS or line in ends]
            self.log = kept + recent
