"""The views of a run's results. A live engine and a file under review feed the same ones."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from PyQt6.QtCore import QObject

from akfcore.mass.particle import Key, key_of
from akfcore.results import Event
from app.analysis import Options
from app.analysis.pool import Pool
from app.analysis.saved import Exclusion
from app.devices import load_if_possible
from app.engine import History, Message
from app.gui.common.picture import Mark, Range
from app.gui.events.close_up import CloseUp
from app.gui.events.event_list import EventList
from app.gui.events.rate_view import RateView
from app.gui.events.table import EventTable
from app.gui.spectrum import DevicePage, SpectrumView
from app.gui.trace.view import TraceView
from app.gui.work.work import Work
from app.landing_rate import Landings
from app.recording import Note

_WEIGHING_S = 0.01  # in one go, so that a new device does not cost a frame
_FEW_WAITING = 20  # more than this are weighed with each frame, and not just a few times a second
_RENEWAL_S = 0.5, 5e-4  # at least, and for each event: the spectrum and the rate cost more as these grow


class Results(QObject):
    """Joins the trace, the table, the close-up, the rate and the spectrum round one list of events."""

    def __init__(self, work: Work) -> None:
        super().__init__()
        self.events = EventList()
        self.trace = TraceView(self.events)
        self.table = EventTable(self.events)
        self.close_up = CloseUp(self.table)
        self.rate = RateView()
        self.spectrum = SpectrumView()
        self.device_page = DevicePage()
        self._work = work
        self._tracked_s: Mapping[str, Sequence[Range]] = {}
        self._pooled: Mapping[str, Sequence[Event]] | None = None
        self._changes: Sequence[Mark] = ()
        self._matched: dict[Exclusion, Key] = {}  # the event that each exclusion means
        self._renewed: tuple[int, Range | None] = -1, None
        self._renewal_due_s = 0.0

        self.trace.picked.connect(self.table.pick)
        self.trace.mode.currentIndexChanged.connect(self._draw_close_up)
        self.table.picked.connect(self._picked)
        self.table.exclusion_requested.connect(self.exclude)
        self.spectrum.picked.connect(self.table.pick)
        self.spectrum.exclusion_requested.connect(lambda key, excluded: self.exclude([key], excluded))
        self.spectrum.device_calibrated.connect(work.calibrate)
        self.spectrum.selection_changed.connect(lambda chosen: work.edit("the filter", selection=chosen))
        self.spectrum.state_changed.connect(self._store_display)
        self.spectrum.zoomed.connect(self._store_zoom)
        self.device_page.changed.connect(work.edit_device)
        self.device_page.calibration_requested.connect(self.spectrum.calibrate)
        self.device_page.fingerprint_requested.connect(self.spectrum.learn_fingerprint)
        work.changed.connect(self._follow_work)

    @property
    def mode(self) -> int:
        """The mode on show."""
        return max(self.trace.mode.currentIndex(), 0)

    @property
    def tracked_s(self) -> Sequence[Range]:
        """The stretches in which a landing could be seen."""
        return self._tracked_s.get(self._work.name) or self.trace.history.tracked_s

    def show_source(self, history: History, modes: int, events: Sequence[Event] = (), *, live: bool) -> None:
        """One run, whose history knows when it was tracked."""
        self._tracked_s, self._pooled = {}, None
        self.events.reset(modes, {self._work.name: events})
        self.trace.show_history(history, modes, live=live)
        self.show_changes(())
        self._picked()

    def show_pool(self, pool: Pool) -> None:
        """The events of all files. If they are those on show already, the table keeps its pick."""
        outcomes, self._tracked_s = pool.outcomes, pool.tracked_s
        files = {name: outcomes[name].events if name in outcomes else [] for name in pool.analysis.names}
        if files != self._pooled:
            self._pooled = files
            self.events.reset(max((len(one.settings.modes) for one in outcomes.values()), default=1), files)

    def show_trace(self, history: History, modes: int, log: Sequence[Note], run_s: Range | None) -> None:
        """Turn to the pool's file that the work has on show. Its history may hold a part of it, or none."""
        self.events.show(self._work.name)
        self.trace.show_history(history, modes, live=False, run_s=run_s)
        self.show_changes(log)
        self._picked()

    def show_changes(self, log: Sequence[Note | Message]) -> None:
        """Mark the changes of settings that a log holds."""
        self._changes = [Mark(line.time_s, line.text, "warning") for line in log if line.level == "change"]
        self._follow_work()

    def exclude(self, keys: Collection[Key], excluded: bool) -> None:
        analysis, listed = self._work.analysis, self.events.by_key
        kept = [one for one in analysis.exclusions if self._matched.get(one) not in keys]
        particles = [listed[key] for key in keys if excluded and key in listed]
        added = [Exclusion.of(one.event, analysis.names.index(one.source)) for one in particles]
        self._work.edit("the exclusion" if excluded else "the inclusion", exclusions=kept + added)

    def draw_frame(self, changes: Mapping[int, Event | None]) -> None:
        """What must keep up with the run."""
        self.events.update(changes)
        if changes and self._work.analysis.exclusions:
            self._follow_exclusions(changes)
        if self.events.waiting > _FEW_WAITING:
            self.events.weigh(_WEIGHING_S)
        self.trace.refresh()

    def catch_up(self) -> None:
        """What need be drawn only a few times a second."""
        self.events.weigh(_WEIGHING_S)
        self.table.catch_up(follow=self.trace.following)
        self._draw_close_up()
        self.trace.show_reading(self.mode)
        if time.monotonic() >= self._renewal_due_s and not self.events.waiting:
            self._renew()

    def settle(self, wait_until: Callable[[Callable[[], bool]], object]) -> None:
        """Bring every mass up to date, as an export needs. `wait_until` lets the frames do most of that."""
        wait_until(lambda: self.events.waiting <= _FEW_WAITING)
        self.events.weigh()
        self._renew()

    def _renew(self) -> None:
        events, history = self.events, self.trace.history
        self._renewal_due_s = time.monotonic() + max(_RENEWAL_S[0], _RENEWAL_S[1] * len(events.particles))
        revision, span_s = self._renewed
        self._renewed = events.revision, history.span_s
        if self._renewed != (revision, span_s):
            kept = [one.event for one in events.shown if one.key not in events.excluded]
            self.rate.draw(Landings(kept, self.tracked_s), live=self.trace.live)
            self.spectrum.set_spans(self._tracked_s or {events.source: self.tracked_s})
        if events.revision != revision:
            self.spectrum.set_particles(list(events.particles), events.excluded)

    def _store_display(self, state: Mapping[str, Any]) -> None:
        """A blank that is subtracted is a part of the result, so it is saved, and `analyze` applies it."""
        self._work.edit("the change of the spectrum", view=self._view_with(state))

    def _store_zoom(self, range_da: Range | None) -> None:
        """As `--mass-range` takes it, so that `analyze` draws and exports the same masses."""
        text = range_da and ",".join(f"{max(end_da, 0):.9g}Da" for end_da in range_da)
        self._work.update(view=self._view_with({"mass_range": text}))

    def _view_with(self, state: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in {**self._work.analysis.view, **state}.items() if value}

    def _follow_work(self) -> None:
        work, analysis = self._work, self._work.analysis
        beside = work.path or next((one.path for one in analysis.sources), None)
        self.events.set_devices(
            {name: load_if_possible(one, beside) for name, one in analysis.devices.items()}
        )
        if (device := self.events.device) != self.device_page.form.value:
            self.device_page.set_device(device)
        self.spectrum.set_device(device)
        self.spectrum.set_segments(analysis.parts)
        self.spectrum.set_selection(analysis.selection)
        self.spectrum.set_reading_options(analysis.sources[0].options if analysis.sources else Options())
        self.spectrum.set_state(analysis.view)
        self._matched = {}
        for place in {exclusion.source for exclusion in analysis.exclusions}:
            name = analysis.names[place]
            found = analysis.find_excluded([one.event for one in self.events.of_file(name)], place)
            self._matched |= {
                exclusion: key_of(name, event.id) for exclusion, event in found.items() if event
            }
        self.events.set_excluded(self._matched.values())
        self.trace.marks = [
            *(Mark(part.start_s, part.name, "accent", part.end_s) for part in work.segments_on_show),
            *(
                Mark(note.time_s, note.text, "accent")
                for note in analysis.notes
                if note.source == work.timeline
            ),
            *self._changes,
        ]
        self._renewal_due_s = 0.0

    def _follow_exclusions(self, changes: Mapping[int, Event | None]) -> None:
        """An exclusion moves with its event's onset as that is refined. In a replay it awaits its event."""
        work = self._work
        changed = {key_of(self.events.source, id_): event for id_, event in changes.items()}
        moved = {
            old: Exclusion.of(event, old.source)
            for old, key in self._matched.items()
            if (event := changed.get(key))
        }
        if moved:
            work.update(exclusions=[moved.get(one, one) for one in work.analysis.exclusions])
        elif work.analysis.excluded_ids(list(filter(None, changes.values())), work.timeline):
            self._follow_work()

    def _picked(self) -> None:
        particle = self.table.current
        self.trace.point_out(
            particle.event.time_s if particle and particle.source == self.events.source else None
        )
        self.spectrum.select(particle.key if particle else None)
        self._draw_close_up()

    def _draw_close_up(self) -> None:
        picked, particles = self.table.current, self.events.shown
        if picked and picked.source != self.events.source:
            return  # the trace is about to turn to its file
        if picked or not self.trace.freeze.isChecked():
            particle = picked or (particles[-1] if particles else None)
            self.close_up.draw(
                self.trace.history, particle, self.mode, pinned=bool(picked) and self.trace.following
            )
