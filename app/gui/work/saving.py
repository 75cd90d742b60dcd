"""Seeing to it that the work is in a file: a saved analysis, the recording, or else the recovery copy."""

import time
from datetime import datetime
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject, pyqtSignal
from PyQt6.QtWidgets import QWidget

from app.analysis.saved import SUFFIX, Analysis, save_analysis
from app.gui.common.tasks import when_done
from app.gui.common.widgets import ask, ask_save_path, save_to
from app.gui.events.event_list import EventList
from app.gui.work.live_run import RunFollower
from app.gui.work.recovery import RecoveryFile
from app.gui.work.work import Work

KINDS = f"Analysis (*{SUFFIX})"
_AFTER_AN_EDIT_S = 1.0
# A copy takes time in proportion to its events, so a long run's is renewed less often.
_AFTER_AN_EVENT_S, _MORE_PER_EVENT_S = 5.0, 0.005


class Saving(QObject):
    """`run` is the live run whose events belong to the work, if there is one."""

    failed = pyqtSignal(str)

    def __init__(self, window: QWidget, work: Work, events: EventList, folder: Path) -> None:
        super().__init__()
        self.run: RunFollower | None = None
        self.recovery = RecoveryFile(folder)
        self._window, self._work, self._events = window, work, events
        self._saved_ids: set[int] = set()
        self._copied: tuple[Analysis | None, int] = None, -1
        self._copied_s = 0.0
        self._recorded: object = None
        self._troubled = self._save_at_end = False

    @property
    def analysis(self) -> Analysis:
        """All of the work, as it would be saved."""
        analysis = self._work.analysis
        return self.run.added_to(analysis, self._events.events) if self.run else analysis

    @property
    def at_risk(self) -> str:
        """What no file holds, in words. A simulator's events are not worth a question."""
        analysis, run = self._work.analysis, self.run
        if not (run or analysis.sources or analysis.live):
            return ""
        parts = ["your changes to the analysis"] if self._work.edited else []
        if run and run.real:
            unsaved = [event for event in self._events.events if event.id not in self._saved_ids]
            if count := len(run.unrecorded(unsaved)):
                parts.append(
                    "an event that was not recorded"
                    if count == 1
                    else f"{count} events that were not recorded"
                )
        return " and ".join(parts)

    def begin(self, run: RunFollower | None, recovered: RecoveryFile | None = None) -> None:
        """New work takes the place of the old, which the user has saved or given up."""
        self._finish()
        self.run, self._saved_ids, self._copied, self._recorded = run, set(), (None, -1), None
        self.recovery = recovered or self.recovery

    def save(self, *, choose: bool = False) -> bool:
        work, path = self._work, self._work.path
        if choose or path is None:
            sources = self.analysis.sources
            stem = sources[0].path.stem if sources else f"day-{datetime.now():%Y%m%d}"
            path = ask_save_path(
                self._window, "Save the analysis", path.name if path else stem + SUFFIX, KINDS
            )
        edits, whole, ids = work.analysis, self.analysis, {event.id for event in self._events.events}
        if path is None or not save_to(self._window, path, partial(save_analysis, whole)):
            return False
        work.path, self._saved_ids = path, ids
        work.mark_kept(edits)
        self._copied = None, -1
        return True

    def may_drop(self, deed: str) -> bool:
        """Ask before unsaved work is lost, and save it if the user says so."""
        if not (at_risk := self.at_risk):
            return True
        answer = ask(
            self._window, f"You have not saved {at_risk}. Save before you {deed}?", "Save", "Do not save"
        )
        self._save_at_end = answer == "Save" and self.save()
        return self._save_at_end or answer == "Do not save"

    def catch_up(self) -> None:
        """Put edits into the recording, and renew the recovery copy when that is due."""
        self._record_work()
        state, waited_s = (self._work.analysis, self._events.revision), time.monotonic() - self._copied_s
        edited = state[0] is not self._copied[0]
        due_s = (
            _AFTER_AN_EDIT_S
            if edited
            else _AFTER_AN_EVENT_S + _MORE_PER_EVENT_S * len(self._events.particles)
        )
        busy = self.recovery.writing is not None and not self.recovery.writing.done()
        if (edited or state[1] != self._copied[1]) and waited_s > due_s and not busy:
            self._copied, self._copied_s = state, time.monotonic()
            if self.at_risk:
                when_done(self.recovery.write(self.analysis), self, lambda _: None, self._complain)
            elif self.recovery.path.exists():
                self.recovery.discard()

    def close(self, *, asked: bool) -> None:
        """If there was no time to ask, as in a shutdown, unsaved work is left to be recovered."""
        if asked or not self.at_risk:
            self._finish()
        else:
            self.recovery.write(self.analysis)
            self.recovery.release()

    def _finish(self) -> None:
        """The run went on after it was saved, and its last events were settled only as it ended."""
        if self._save_at_end and self.run:
            self.save()
        self._save_at_end = False
        self.recovery.discard()

    def _record_work(self) -> None:
        analysis, run = self._work.analysis, self.run
        if run and (path := run.engine.snapshot.recording) and (path, analysis) != self._recorded:
            self._recorded = path, analysis

            def kept(_: None) -> None:
                # Once there is a saved analysis, that is the file that the user will open.
                if run is self.run and self._work.path is None:
                    self._work.mark_kept(analysis)

            when_done(run.engine.keep_work(analysis.work()), self, kept, self._complain)

    def _complain(self, reason: str) -> None:
        if not self._troubled:
            self._troubled = True
            self.failed.emit(f"Unsaved work would not survive a crash, so save it soon. {reason}")
