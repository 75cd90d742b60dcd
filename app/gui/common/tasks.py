"""Slow work, off the GUI thread.

The GUI thread polls a future, so no worker ever touches a Qt object, even one that has been destroyed.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from PyQt6.QtCore import QObject, QTimer, pyqtSignal
from PyQt6.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QWidget

from akfcore.errors import InputError
from app.gui.common.widgets import Label, keep_place
from drivers.lockin import InstrumentError

T = TypeVar("T")
Progress = Callable[[float], None]
_POLL_MS = 15


def in_background(work: Callable[[], T]) -> Future[T]:
    pool = ThreadPoolExecutor(1, "task")
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def when_done(
    future: Future[T],
    owner: QObject,
    succeeded: Callable[[T], object],
    failed: Callable[[str], object],
    cancelled: Callable[[], object] | None = None,
) -> None:
    """Call back on the GUI thread, unless `owner` is gone by then.

    `failed` gets the message of a user's mistake or an instrument's refusal. Any other exception is a
    bug: `failed` hears of it, and then it is raised.
    """
    timer = QTimer(owner)

    def poll() -> None:
        if not future.done():
            return
        timer.stop()
        timer.deleteLater()
        try:
            result = future.result()
        except CancelledError:
            if cancelled:
                cancelled()
        except (InputError, InstrumentError, OSError) as error:
            failed(str(error))
        except Exception as error:
            failed(f"Unexpected error: {error!r}")
            raise
        else:
            succeeded(result)

    timer.timeout.connect(poll)
    timer.start(_POLL_MS)


class _Job:
    """What the worker and the GUI thread share."""

    def __init__(self, work: Callable[[Progress], Any]) -> None:
        self.fraction: float | None = None
        self.cancelled = threading.Event()
        self.future = in_background(lambda: work(self._progress))

    def _progress(self, fraction: float) -> None:
        self.fraction = fraction
        if self.cancelled.is_set():
            raise CancelledError


class TaskBar(QWidget):
    """Runs one job at a time, and shows its progress and a Cancel button meanwhile. Hidden when idle.

    Each job ends with one of `succeeded`, `failed` and `cancelled`, unless a newer job replaced it.
    """

    succeeded = pyqtSignal(object)
    failed = pyqtSignal(str)
    cancelled = pyqtSignal()
    busy_changed = pyqtSignal(bool)

    def __init__(self) -> None:
        super().__init__()
        self._job: _Job | None = None
        self._abandoned: list[Future[Any]] = []
        self._label = Label(wrap=False)
        self._bar = QProgressBar()
        self._bar.setTextVisible(False)
        self._bar.setMaximumHeight(8)
        self.cancel_button = QPushButton("Cancel")
        self.cancel_button.setAutoDefault(False)
        self.cancel_button.clicked.connect(self.cancel)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._show_progress)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self._label)
        row.addWidget(self._bar, 1)
        row.addWidget(self.cancel_button)
        keep_place(self).hide()

    @property
    def busy(self) -> bool:
        return self._job is not None

    def start(self, label: str, work: Callable[[Progress], Any]) -> None:
        """Run `work(progress)` on a thread. `progress(fraction)` raises `CancelledError` after Cancel."""
        if self._job:
            self._job.cancelled.set()
        job = self._job = _Job(work)
        when_done(
            job.future,
            self,
            lambda result: self.succeeded.emit(result) if self._end(job) else None,
            lambda message: self.failed.emit(message) if self._end(job) else None,
            lambda: self._end(job),
        )
        self._label.setText(label)
        self.cancel_button.setEnabled(True)
        self._show_progress()
        self._timer.start(100)
        self.show()
        self.busy_changed.emit(True)

    def cancel(self) -> None:
        if self._job:
            self._job.cancelled.set()
            self.cancel_button.setEnabled(False)

    def abandon(self) -> None:
        """Cancel, and be free at once. Nothing more is heard of the job."""
        if job := self._job:
            job.cancelled.set()
            self._abandoned = [future for future in (*self._abandoned, job.future) if not future.done()]
            self._rest()

    def stop(self) -> None:
        """Cancel and wait for the thread. The main window does this for every bar as it closes."""
        self.cancel()
        wait([*self._abandoned, *([self._job.future] if self._job else [])])

    def _show_progress(self) -> None:
        fraction = self._job.fraction if self._job else None
        self._bar.setRange(0, 0 if fraction is None else 1000)
        self._bar.setValue(round(1000 * (fraction or 0)))

    def _rest(self) -> None:
        self._job = None
        self._timer.stop()
        self.hide()
        self.busy_changed.emit(False)

    def _end(self, job: _Job) -> bool:
        """Whether the job's outcome is still wanted."""
        if job is not self._job:
            return False
        self._rest()
        if job.cancelled.is_set() or isinstance(job.future.exception(), CancelledError):
            self.cancelled.emit()
            return False
        return True
