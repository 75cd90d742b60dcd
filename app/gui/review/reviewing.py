"""A file in the main window: opening it with the work that belongs to it, showing it, and replaying it."""

from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import QObject

from akfcore.errors import InputError
from app.analysis import Options, Outcome
from app.analysis.gather import as_one_run
from app.analysis.review import Review
from app.analysis.saved import Analysis, is_analysis, open_analysis
from app.engine import Engine, History
from app.gui.common.tasks import in_background, when_done
from app.gui.setup.settings_panel import FILE_PAGES
from app.gui.setup.tuning import Setting
from app.gui.work.recovery import RecoveryFile
from app.recording import Recording, is_recording

if TYPE_CHECKING:
    from app.gui.main_window import MainWindow


class Reviewing(QObject):
    """`path` is the file that was opened, and `outcome` what is on show of it."""

    def __init__(self, window: "MainWindow") -> None:
        QObject.__init__(self, window)
        self.path: Path | None = None
        self.outcome: Outcome | None = None
        self._window, self._panel, self._work = window, window.review, window.work
        window.tuning.changed.connect(self._keep_tuning)
        self._panel.analysed.connect(self._show_review)
        self._panel.replay_requested.connect(self._replay)
        self._panel.options_edited.connect(self._store_options)
        self._panel.sources.activated.connect(self._open_source)
        self._work.changed.connect(self._follow_work)

    def open(self, path: Path, recovered: RecoveryFile | None = None) -> None:
        """The window has let go of its last source."""
        self.path, self.outcome = path, None
        self._panel.await_file(path)
        self._window.allan.set_curves(())

        def opened(found: tuple[Analysis, bool]) -> None:
            if path is self.path:
                analysis, saved = found
                self._work.start(analysis, path if saved and not recovered else None)
                if recovered:
                    self._work.mark_kept(None)
                self._window.saving.begin(None, recovered)
                self._show_analysis(analysis)

        def failed(reason: str) -> None:
            if recovered:
                recovered.release()
            if path is self.path:
                self._panel.status.say(reason, "danger")
                self._window.warn(reason)

        when_done(in_background(lambda: (open_analysis(path), is_analysis(path))), self, opened, failed)

    def close(self) -> None:
        self.path = self.outcome = self._panel.review = None
        self._panel.task.cancel()

    def _keep_tuning(self, setting: Setting, value: object) -> None:
        """What is tuned during a replay is kept for the next analysis."""
        if self._window.connection.replaying:
            self._panel.adopt(setting.mode if setting.tables == ("modes",) else None, setting.name, value)

    def _show_analysis(self, analysis: Analysis) -> None:
        """A live run's own events are shown at once, and stand if its recordings cannot be read."""
        self._panel.list_sources([source.path for source in analysis.sources])
        self._window.sweep.set_curves(analysis.curves)
        self._window.allan.set_curves(analysis.curves)
        if analysis.live:
            self._show(as_one_run(analysis.live, []), History(len(analysis.live.settings.modes)))
        if analysis.sources:
            self._open_source(0)
        else:
            self._panel.summary.say("This run was not recorded, so there are events and no trace.")

    def _open_source(self, place: int) -> None:
        self._work.source, source = place, self._work.analysis.sources[place]
        self._panel.open(source.path, source.options)

    def _show_review(self, review: Review) -> None:
        window, live = self._window, self._work.analysis.live
        if self.path is None:
            return
        if window.connection.replaying:
            window.connection.close()
            window.show_source(FILE_PAGES)
        self._show(as_one_run(live, [review]) if live else review, review.history)
        window.allan.set_file(
            review.history, review.settings, review.events, review.source.offset_hz, review.excerpt
        )
        window.compare.set_rig(review.settings, review.source.sample_rate_hz)

    def _show(self, outcome: Outcome, history: History) -> None:
        """After a second analysis of the same stretch, the view stays where it is."""
        window, trace = self._window, self._window.results.trace
        analysis, before_s = self._work.analysis, None if trace.live else trace.run_s
        self.outcome = outcome
        window.results.show_source(
            history, len(outcome.settings.modes), outcome.events, live=False, saved_run=analysis
        )
        window.results.show_changes(outcome.log)
        trace.set_threshold(outcome.threshold, outcome.span_s[0])
        if trace.run_s != before_s:
            trace.reset_view()
        window.log.show_journal(outcome.log, analysis.notes)
        unmatched = analysis.exclusion_warnings(outcome.events, self._work.timeline)
        window.warn(*analysis.warnings, *unmatched, *outcome.warnings)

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

    def _store_options(self, options: Options) -> None:
        work, sources = self._work, list(self._work.analysis.sources)
        sources[work.source] = sources[work.source].replace(options=options)
        if self._window.connection.replaying:
            work.update(sources=sources)  # the change to the replay is what can be undone
        else:
            work.edit("the change of settings", sources=sources)

    def _follow_work(self) -> None:
        """An undo, above all."""
        analysis = self._work.analysis
        if self.outcome and not self._window.connection.replaying:
            self._window.log.show_journal(self.outcome.log, analysis.notes)
            if analysis.sources:
                self._panel.use_options(analysis.sources[self._work.source].options)
