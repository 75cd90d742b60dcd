"""The running program: its windows, its last defence against a bug, and a clean exit."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from types import TracebackType

from PyQt6.QtCore import QBuffer, Qt, QTimer
from PyQt6.QtGui import QIcon
from PyQt6.QtWidgets import QApplication

from app.gui.common.theme import theme
from app.gui.common.widgets import ask, recent, tell
from app.gui.main_window import MainWindow
from app.gui.remembered import Remembered
from app.gui.work.recovery import RecoveryFile
from app.settings import Settings
from app.stopping import catching_stop_requests
from app.targets import write_file

_STOP_POLL_MS = 50


class Application:
    def __init__(self) -> None:
        self.windows: list[MainWindow] = []
        self._remembered = Remembered()
        self._told: set[str] = set()
        QApplication.setWindowIcon(QIcon(str(files("resources") / "icon.svg")))
        theme.apply(self._remembered.preferences.theme)
        recent.folder = Path(self._remembered.preferences.folder)

    def new_window(self, *paths: Path) -> MainWindow:
        window = MainWindow(self._remembered)
        self._remembered.problems.clear()
        self.windows.append(window)
        window.review_requested.connect(lambda paths: self.new_window(*paths))
        window.closing.connect(lambda: self._forget(window))
        window.show()
        if paths:
            window.open(*paths)
        return window

    def offer_recovery(self) -> None:
        """Ask about each copy of unsaved work that a crash or a shutdown has left."""
        for orphan in RecoveryFile.orphans(self._remembered.recovery_folder):
            answer = None
            if self.windows:
                when = datetime.fromtimestamp(orphan.path.stat().st_mtime)
                question = (
                    f"NEMScope ended with work that was not saved. Its copy is from {when:%d %B, %H:%M}."
                )
                answer = ask(self.windows[0], question, "Recover", "Discard", otherwise="Later")
            if answer == "Recover":
                first = self.windows[0]
                in_use = first.connection.engine or first.reviewing.path
                (self.new_window() if in_use else first).open(orphan.path, recovered=orphan)
            elif answer == "Discard":
                orphan.discard()
            else:
                orphan.release()

    def close(self) -> None:
        for window in list(self.windows):
            window.close_unasked()
        QApplication.exit()

    def run(self) -> None:
        gc.freeze()  # or each full collection walks every imported module, and costs several frames
        application: object = QApplication.instance()
        assert isinstance(application, QApplication)
        # The desktop gives no time for questions when it logs out or shuts down.
        application.commitDataRequest.connect(self.close)
        with self.guarded():
            QApplication.exec()
            self.close()
        application.commitDataRequest.disconnect(self.close)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Close in good order on Ctrl-C, a closed terminal or a shutdown, and survive an error in a slot.

        Without a hook PyQt aborts on such an error, and pyqtgraph's own hook only prints it.
        """
        hook, sys.excepthook = sys.excepthook, self._survive
        poll = QTimer()
        try:
            with catching_stop_requests() as stop:
                poll.timeout.connect(lambda: self.close() if stop.is_set() else None)
                poll.start(_STOP_POLL_MS)
                yield
        finally:
            poll.stop()
            sys.excepthook = hook

    def _forget(self, window: MainWindow) -> None:
        if window in self.windows:
            self.windows.remove(window)
            window.deleteLater()

    def _survive(self, _: type[BaseException], error: BaseException, __: TracebackType | None) -> None:
        reason = f"Internal error in the window: {error!r}."
        # A fault in drawing comes again with every frame, and may keep the banner from showing it.
        if reason not in self._told and self.windows:
            self._told.add(reason)
            logging.getLogger(__name__).error("The window met an internal error.", exc_info=error)
            for window in self.windows:
                window.warn(reason)
            tell(self.windows[0], f"{reason}\n\nTracking, the loop and any recording go on as before.")


def run_window(*paths: Path) -> None:
    application = Application()
    application.new_window(*paths)
    QTimer.singleShot(0, application.offer_recovery)
    application.run()


def run_demo(settings: Settings, seconds: float | None, screenshot: Path | None) -> None:
    """`seconds` count from the first samples, so that a first compilation does not use them up."""
    application = Application()
    window = application.new_window()
    window.connect_to(settings, remember=False)
    pictures: list[bytes] = []
    if screenshot:
        window.closing.connect(lambda: pictures.append(_png(window)))
    if seconds is None:
        QTimer.singleShot(0, application.offer_recovery)
    else:
        deadline = QTimer(window)
        deadline.setSingleShot(True)
        deadline.setTimerType(Qt.TimerType.PreciseTimer)
        deadline.timeout.connect(application.close)

        def start_counting() -> None:
            snapshot = window.connection.snapshot
            if not deadline.isActive() and (
                snapshot.samples or snapshot.error or not window.connection.engine
            ):
                deadline.start(round(1000 * seconds))

        window.frame_timer.timeout.connect(start_counting)
    application.run()
    if screenshot and pictures:
        write_file(screenshot, pictures[0])


def _png(window: MainWindow) -> bytes:
    buffer = QBuffer()
    window.grab().save(buffer, "PNG")
    return buffer.data().data()
