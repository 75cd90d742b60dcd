"""Starting Qt. Where it cannot start, it would abort with a misleading message, so look first."""

import ctypes
import functools
import os
import re
import sys
from typing import TYPE_CHECKING

from akfcore.errors import InputError

if TYPE_CHECKING:
    from PyQt6.QtCore import QMessageLogContext, QtMsgType
    from PyQt6.QtWidgets import QApplication

_QT_PACKAGES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libxkbcommon.so.0": "libxkbcommon0",
}
_X11_PACKAGES = {
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}
_NO_DISPLAY = (
    "Start it from a desktop or over `ssh -X`, use `nemscope run`, which needs no window, "
    "or set QT_QPA_PLATFORM=offscreen to draw with no display."
)


@functools.cache  # also keeps the application from being collected
def start_qt() -> "QApplication":
    """The application, or an `InputError` that says what to install or do."""
    if sys.platform == "linux":
        _check_linux()
    try:
        from PyQt6.QtCore import qInstallMessageHandler
        from PyQt6.QtWidgets import QApplication
    except ImportError as error:
        raise InputError(
            f"Qt cannot be loaded: {error}. Install the library that it names, "
            "or run `pip install --force-reinstall PyQt6`."
        ) from None
    running: object = QApplication.instance()
    if isinstance(running, QApplication):
        return running
    previous = qInstallMessageHandler(_explain_failure)
    application = QApplication(["nemscope"])
    qInstallMessageHandler(previous)
    application.setApplicationName("NEMScope")
    return application


def _check_linux() -> None:
    platform = os.environ.get("QT_QPA_PLATFORM") or (
        "wayland" if os.environ.get("WAYLAND_DISPLAY") else "xcb"
    )
    x11 = re.match(r"xcb\b", platform) is not None
    if x11 and not os.environ.get("DISPLAY"):
        raise InputError(f"There is no display for the window. {_NO_DISPLAY}")
    needed = _QT_PACKAGES | (_X11_PACKAGES if x11 else {})
    if missing := {library: package for library, package in needed.items() if not _loads(library)}:
        raise InputError(
            f"The window needs {', '.join(missing)}. "
            f"On Debian or Ubuntu: sudo apt install {' '.join(missing.values())}"
        )


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def _explain_failure(kind: "QtMsgType", _: "QMessageLogContext", text: str | None) -> None:
    """Qt aborts as soon as this returns from a fatal message, so no exception can carry it out."""
    if kind.name == "QtFatalMsg":
        where = " ".join(
            f"{name}={os.environ[name]}" for name in ("DISPLAY", "QT_QPA_PLATFORM") if name in os.environ
        )
        print(
            f"nemscope: Qt cannot open the display ({where or text}). {_NO_DISPLAY}",
            file=sys.stderr,
            flush=True,
        )
        os._exit(2)
