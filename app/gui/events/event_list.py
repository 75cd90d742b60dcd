"""The events on show, with their masses and the user's exclusions. Every view reads this one list."""

import bisect
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from akfcore.mass import Device, Particle, weigh_all
from akfcore.mass.particle import Key, key_of
from akfcore.results import Event

_BATCH = 8  # events weighed in one call


class EventList(QObject):
    """`particles` are those of all files, file by file and in order of time.

    `shown` are those of the file `source`, whose trace is on show, and `times_s` are their onsets. A live run
    or a lone file has the name "". `altered` carries the keys of the particles that are new, changed or gone.
    `replaced` follows a reset, and `revision` rises with each change.
    """

    altered = pyqtSignal(object)
    replaced = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.revision = 0
        self._devices: Mapping[str, Device] = {}
        self.reset(1, {"": ()})

    def reset(self, modes: int, files: Mapping[str, Iterable[Event]]) -> None:
        self.modes, self.sources = modes, list(files)
        self._places = {source: place for place, source in enumerate(files)}
        particles = (_unweighed(event, source) for source, events in files.items() for event in events)
        self.particles = sorted(particles, key=self.order)
        self.by_key = {particle.key: particle for particle in self.particles}
        self.excluded: frozenset[Key] = frozenset()
        self._firsts: dict[str, Event | None] = {}
        self._unweighed = dict.fromkeys(self.by_key)
        self.show(next(iter(files), ""))
        self.replaced.emit()

    def show(self, source: str) -> None:
        self.source = source
        self.times_s = np.array([particle.event.time_s for particle in self.shown], np.float64)
        self.revision += 1

    @property
    def shown(self) -> Sequence[Particle]:
        return self.of_file(self.source)

    @property
    def events(self) -> list[Event]:
        """Those of the file on show."""
        return [particle.event for particle in self.shown]

    @property
    def device(self) -> Device:
        """That of the file on show."""
        return self._devices.get(self.source, Device())

    @property
    def waiting(self) -> int:
        """How many masses are not up to date."""
        return len(self._unweighed)

    def of_file(self, source: str) -> Sequence[Particle]:
        if self.sources == [source]:
            return self.particles
        return [particle for particle in self.particles if particle.source == source]

    def order(self, particle: Particle) -> tuple[int, float, int]:
        return self._places[particle.source], particle.event.time_s, particle.event.id

    def update(self, changes: Mapping[int, Event | None]) -> None:
        """Take a running engine's new, refined and withdrawn (None) events. They wait for `weigh`."""
        if not changes:
            return
        times_s = self.times_s
        # One copy of the times for a great many changes, as when the run is cleared, and else one each.
        many, keys = len(changes) > _BATCH, [key_of(self.source, event_id) for event_id in changes]
        for key, event in zip(keys, changes.values(), strict=True):
            if key in self.by_key:
                place = self._place(self.by_key.pop(key))
                del self.particles[place]
                times_s = times_s if many else np.delete(times_s, place)
                self._unweighed.pop(key, None)
            if event:
                particle = self.by_key[key] = _unweighed(event, self.source)
                place = self._place(particle)
                self.particles.insert(place, particle)
                times_s = times_s if many else np.insert(times_s, place, event.time_s)
                self._unweighed[key] = None
        self.times_s = np.array([particle.event.time_s for particle in self.particles]) if many else times_s
        self._announce(keys)

    def weigh(self, budget_s: float | None = None) -> None:
        """Weigh the events that wait, latest first, until the time is used up."""
        weighed, began_s = [], time.thread_time()
        while self._unweighed and not (budget_s and time.thread_time() - began_s > budget_s):
            count = min(len(self._unweighed), _BATCH) if budget_s else len(self._unweighed)
            waiting = [self.by_key[self._unweighed.popitem()[0]] for _ in range(count)]
            for source, group in groupby(waiting, lambda particle: particle.source):
                device = self._devices.get(source, Device()).starting_from(self._first(source))
                for particle in weigh_all([one.event for one in group], device, source):
                    self.particles[self._place(particle)] = self.by_key[particle.key] = particle
                    weighed.append(particle.key)
        self._announce(weighed)

    def set_devices(self, devices: Mapping[str, Device]) -> None:
        """By the name of the file that each weighs."""
        if devices != self._devices:
            self._devices = devices
            self._unweighed = dict.fromkeys(particle.key for particle in self.particles)

    def set_excluded(self, keys: Collection[Key]) -> None:
        before, self.excluded = self.excluded, frozenset(keys)
        self._announce(before ^ self.excluded)

    def _first(self, source: str) -> Event | None:
        """The deposit counts from a run's first event, also once that has been cleared from the list."""
        start = bisect.bisect_left(self.particles, self._places[source], key=lambda one: self.order(one)[0])
        first, known = self.particles[start].event, self._firsts.get(source)
        if not (known and known.time_s < first.time_s):
            self._firsts[source] = first
        return self._firsts[source]

    def _place(self, particle: Particle) -> int:
        return bisect.bisect_left(self.particles, self.order(particle), key=self.order)

    def _announce(self, keys: Collection[Key]) -> None:
        if keys:
            self.revision += 1
            self.altered.emit(set(keys))


def _unweighed(event: Event, source: str) -> Particle:
    return Particle(event, flags=event.flags, source=source)
