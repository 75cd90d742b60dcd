"""The events of a run, shared between the worker and its readers."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from operator import add

from akfcore.results import Event, Update


class EventLog:
    """The latest version of every event. It is safe to use from any thread.

    `offset_hz` is what a log of shifts counts from, since a mass needs the resonance itself.
    """

    def __init__(self, offset_hz: Sequence[float] = ()) -> None:
        self._offset_hz = offset_hz
        self._lock = threading.Lock()
        self._revision = self._count = 0
        # In order of revision, so that recent changes are found without a look at the rest.
        self._entries: dict[int, tuple[int, Event | None]] = {}

    def __len__(self) -> int:
        return self._count

    def add(self, update: Update) -> None:
        self._store({e.id: self._absolute(e) for e in update.events} | dict.fromkeys(update.withdrawn))

    def clear(self) -> None:
        self._store(dict.fromkeys(event.id for event in self.all()))

    def all(self) -> list[Event]:
        """In order of time."""
        return sorted(filter(None, self.changes(0)[1].values()), key=lambda event: (event.time_s, event.id))

    def changes(self, since: int) -> tuple[int, dict[int, Event | None]]:
        """The revision to pass next time, and by id the events changed after `since`: None if withdrawn."""
        with self._lock:
            recent = takewhile(lambda entry: entry[1][0] > since, reversed(self._entries.items()))
            return self._revision, {id_: event for id_, (_, event) in sorted(recent)}

    def _absolute(self, event: Event) -> Event:
        if not self._offset_hz:
            return event
        return replace(event, before_hz=tuple(map(add, event.before_hz, self._offset_hz)))

    def _store(self, changes: dict[int, Event | None]) -> None:
        with self._lock:
            for id_, event in changes.items():
                self._revision += 1
                _, before = self._entries.pop(id_, (0, None))
                self._count += (event is not None) - (before is not None)
                self._entries[id_] = self._revision, event
