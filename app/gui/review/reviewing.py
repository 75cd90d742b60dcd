"""Files in the main window: opening them with their work, showing them, and replaying one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import QObject

from akfcore.errors import InputError
from app.analysis import Options, Outcome
from app.analysis.gather import gather, with_files, without_file
from app.analysis.pool import Pool
from app.analysis.review import Review
from app.analysis.saved import Analysis, Source, is_analysis
from app.analysis.shelf import Shelf
from app.engine import Engine, History
from app.gui.common.tasks import in_background, when_done
from app.gui.common.widgets import ask_open_paths
from app.gui.setup.settings_panel import FILE_PAGES
from app.gui.setup.tuning import Setting
from app.gui.work.recovery import RecoveryFile
from app.recording import Note, Recording, is_recording
from drivers.files.formats import FILE_PATTERNS

if TYPE_CHECKING:
    from app.gui.main_window import MainWindow

_CANCELLED = "It was cancelled. Choose the file on the File tab to analyse it."


class Reviewing(QObject):
    """`path` is the first file that was opened, and `outcome` is the last run that was on show.

    The panel analyses the file on show, and its list of files analyses the others, one after another.
    """

    def __init__(self, window: "MainWindow") -> None:
        QObject.__init__(self, window)
        self.path: Path | None = None
        self.outcome: Outcome | None = None
        self._window, self._panel, self._work = window, window.review, window.work
        self._files, self._shelf = window.review.files, Shelf()
        self._listed: list[Path] | None = None  # the sources that the views know of, once a file is open
        self._warnings: list[str] = []
        self._log: list[Note] = []
        self._other: Source | None = None
        window.tuning.changed.connect(self._keep_tuning)
        window.results.table.picked.connect(self._turn_to_picked)
        self._panel.analysed.connect(self._take_review)
        self._panel.failed.connect(self._take_failure)
        self._panel.replay_requested.connect(self._replay)
        self._panel.options_edited.connect(self._store_options)
        self._files.choice.activated.connect(self._choose_file)
        self._files.adding.connect(self._ask_to_add)
        self._files.removing.connect(self._remove_file)
        self._files.sharing.connect(self._share_options)
        self._files.task.succeeded.connect(self._take_other)
        self._files.task.failed.connect(self._take_other)
        self._files.task.cancelled.connect(self._give_up_others)
        self._work.changed.connect(self._follow_work)

    @property
    def busy(self) -> bool:
        return self._panel.task.busy or self._files.task.busy

    @property
    def pool(self) -> Pool:
        analysis = self._work.analysis
        return Pool.of(analysis, [self._shelf.result(source) for source in analysis.sources])

    def open(self, paths: Sequence[Path], recovered: RecoveryFile | None = None) -> None:
        """The window has let go of its last source."""
        self.close()
        self.path = path = paths[0]
        self._panel.await_file(path)
        self._window.allan.set_curves(())

        def opened(found: tuple[Analysis, bool]) -> None:
            if path is self.path:
                analysis, saved = found
                self._work.start(analysis, path if saved and not recovered else None)
                if recovered:
                    self._work.mark_kept(None)
                self._window.saving.begin(None, recovered)
                self._list_files()

        def failed(reason: str) -> None:
            if recovered:
                recovered.release()
            if path is self.path:
                self._panel.status.say(reason, "danger")
                self._window.warn(reason)

        when_done(in_background(lambda: (gather(paths, Options()), is_analysis(path))), self, opened, failed)

    def close(self) -> None:
        self.path = self.outcome = self._listed = self._panel.review = None
        self._shelf, self._warnings = Shelf(), []
        self._panel.task.abandon()
        self._files.task.abandon()
        self._files.show_files([], 0, separate=False)

    def add_files(self, paths: Sequence[Path]) -> None:
        """A trace is read as the one on show is, since a day's logs are of one kind."""
        work, path, source = self._work, self.path, self._source

        def read() -> tuple[Analysis, Analysis]:
            before = work.analysis
            options = Options() if is_recording(source.path) else replace(source.options, mode_files=())
            return before, with_files(before, paths, options)

        def added(change: tuple[Analysis, Analysis]) -> None:
            if path is self.path and change[0] is work.analysis:
                work.edit("the addition of files", **dict(change[1]))
            elif path is self.path:  # something was edited meanwhile, which must not be lost
                self.add_files(paths)

        when_done(in_background(read), self, added, self._window.banner.refuse)

    @property
    def _source(self) -> Source:
        return self._work.analysis.sources[self._work.source]

    @property
    def _waiting(self) -> list[Source]:
        """The files, but for the one on show, that have not been tried with their present options."""
        others = [one for place, one in enumerate(self._work.analysis.sources) if place != self._work.source]
        return [source for source in others if not self._shelf.is_current(source)]

    def _follow_work(self) -> None:
        """An undo, above all."""
        sources = self._work.analysis.sources
        if self._listed is None:
            return
        if [source.path for source in sources] != self._listed:
            self._list_files()
        elif not self._window.connection.replaying:
            if sources:
                self._panel.use_options(self._source.options)
            self._analyse_another()
            self._show_log()

    def _list_files(self) -> None:
        """A live run's own events are shown at once, and stand if its recordings cannot be read."""
        analysis = self._work.analysis
        self._listed = [source.path for source in analysis.sources]
        self._window.sweep.set_curves(analysis.curves)
        self._window.allan.set_curves(analysis.curves)
        if analysis.live:
            self._show(Pool.of(analysis, []))
        else:
            self._window.results.show_source(History(1), 1, live=False)
        if analysis.sources:
            self._turn_to(self._work.source)
        else:
            self._panel.summary.say("This run was not recorded, so there are events and no trace.")

    def _choose_file(self, place: int) -> None:
        self._window.results.table.clearSelection()
        self._turn_to(place)

    def _turn_to_picked(self) -> None:
        """The trace and the close-up follow the picked event to its file."""
        picked, analysis = self._window.results.table.current, self._work.analysis
        if not (picked and self._listed) or self._window.connection.replaying:
            return
        if analysis.live:
            places = [
                place
                for place, result in enumerate(map(self._shelf.result, analysis.sources))
                if isinstance(result, Outcome) and result.span_s[0] <= picked.event.time_s <= result.span_s[1]
            ]
        else:
            places = [place for place, name in enumerate(analysis.names) if name == picked.source]
        if places and self._work.source not in places:
            self._turn_to(places[0])

    def _turn_to(self, place: int) -> None:
        analysis, self._work.source = self._work.analysis, place
        names = analysis.names if len(analysis.names) > 1 else [one.path.name for one in analysis.sources]
        self._files.show_files(names, place, separate=not analysis.live)
        self._end_replay()
        source = self._source
        self._panel.open(source.path, source.options, self._shelf.review(source))
        self._analyse_another()
        self._show_when_whole()
        if self.busy and self.outcome:
            self._show_trace(self.pool)

    def _analyse_another(self) -> None:
        if not self._files.task.busy and (waiting := self._waiting):
            self._other = waiting[0]
            self._files.task.start(f"Other files: {len(waiting)} to go", self._shelf.job(self._other))

    def _take_review(self, review: Review) -> None:
        if self._listed:
            self._shelf.put(review.path, review.source.options, review)
            self._end_replay()
            self._show_when_whole()

    def _take_failure(self, reason: str) -> None:
        """The last result of the file on show stands, if it has one."""
        if self._listed:
            if isinstance(self._shelf.result(self._source), str):
                self._shelf.put(self._source.path, self._source.options, reason)
            self._show_when_whole()

    def _take_other(self, result: Outcome | str) -> None:
        if self._listed and self._other:
            self._shelf.put(self._other.path, self._other.options, result)
            self._analyse_another()
            self._show_when_whole()

    def _give_up_others(self) -> None:
        for source in self._waiting:
            self._shelf.put(source.path, source.options, _CANCELLED)
        self._show_when_whole()

    def _show_when_whole(self) -> None:
        """A spectrum of only some of the files would pass for that of them all."""
        if not (self.busy or self._window.connection.replaying):
            pool = self.pool
            if pool.outcomes or len(pool.results) > 1 or self.outcome:
                self._show(pool)

    def _show(self, pool: Pool) -> None:
        self._window.results.show_pool(pool)
        if pool.warnings != self._warnings:
            self._warnings = pool.warnings
            self._window.banner.notify(*self._warnings)
        self._show_trace(pool)

    def _show_trace(self, pool: Pool) -> None:
        """After a second analysis of the same stretch, the view stays where it is."""
        window, trace = self._window, self._window.results.trace
        outcome, review = pool.outcomes.get(self._work.name), self._panel.review
        modes = len(outcome.settings.modes) if outcome else 1
        history = review.history if review and len(review.settings.modes) == modes else History(modes)
        before_s = None if trace.live else trace.run_s
        self.outcome, self._log = outcome or self.outcome, outcome.log if outcome else []
        window.results.show_trace(history, modes, self._log, outcome.span_s if outcome else None)
        if outcome:
            trace.set_threshold(review.threshold if review else outcome.threshold, outcome.span_s[0])
        if trace.run_s != before_s:
            trace.reset_view()
        if review:
            offset_hz = review.source.offset_hz
            window.allan.set_file(review.history, review.settings, review.events, offset_hz, review.excerpt)
            window.compare.set_rig(review.settings, review.source.sample_rate_hz)
        else:
            window.allan.set_engine(None)
        self._show_log()

    def _show_log(self) -> None:
        if self.outcome:
            notes = [note for note in self._work.analysis.notes if note.source == self._work.timeline]
            self._window.log.show_journal(self._log, notes, self._warnings)

    def _ask_to_add(self) -> None:
        kinds = f"Data ({FILE_PATTERNS});;All files (*)"
        if paths := ask_open_paths(self._window, "Add recordings, traces or logs", kinds):
            self.add_files(paths)

    def _remove_file(self) -> None:
        work = self._work
        work.edit("the removal of a file", **dict(without_file(work.analysis, work.source)))

    def _share_options(self) -> None:
        options = self._source.options
        sources = [
            one.replace(options=replace(options, mode_files=one.options.mode_files))
            for one in self._work.analysis.sources
        ]
        self._work.edit("the change of settings", sources=sources)
        self._turn_to(self._work.source)  # its own changes may not have been analysed yet

    def _store_options(self, options: Options) -> None:
        work, sources = self._work, list(self._work.analysis.sources)
        sources[work.source] = self._source.replace(options=options)
        if self._window.connection.replaying:
            work.update(sources=sources)  # the change to the replay is what can be undone
        else:
            work.edit("the change of settings", sources=sources)

    def _keep_tuning(self, setting: Setting, value: object) -> None:
        """What is tuned during a replay is kept for the next analysis."""
        if self._window.connection.replaying:
            self._panel.adopt(setting.mode if setting.tables == ("modes",) else None, setting.name, value)

    def _replay(self, review: Review, speed: float) -> None:
        window, source = self._window, review.source
        try:
            lockin, settings = review.replay(speed)
            settings = self._panel.as_edited(settings)
        except InputError as error:
            window.warn(str(error))
            return
        setups = Recording(review.path).setups if is_recording(review.path) else ()
        engine = Engine(
            settings, lockin, log_noise=source.log_noise, offset_hz=source.offset_hz, setups=setups
        )
        window.connection.open(engine, replaying=True)
        window.show_source(("Detector", *FILE_PAGES, *["Filter"] * (not source.log_noise)))
        window.results.trace.set_span(min(max(5 * speed, 500 / source.sample_rate_hz), review.duration_s))
        window.connection.send(Engine.start)

    def _end_replay(self) -> None:
        if self._window.connection.replaying:
            self._window.connection.close()
            self._window.show_source(FILE_PAGES)
            self._warnings = []  # the banner has been cleared
