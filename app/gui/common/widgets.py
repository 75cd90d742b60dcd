"""Small parts that every view shares. They show text as text, never as markup."""

import html
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

from PyQt6 import sip
from PyQt6.QtCore import QEventLoop, Qt, QTimer
from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import (
    QApplication,
    QDialog,
    QFileDialog,
    QFrame,
    QHBoxLayout,
    QLabel,
    QMenu,
    QMessageBox,
    QScrollArea,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from akfcore.errors import InputError
from app.gui.common.theme import Tone

recent = SimpleNamespace(folder=Path())  # where the file dialogs begin
ALWAYS_USABLE = "always usable"  # a property of the part of a window that no question may lock
W = TypeVar("W", bound=QWidget)
_UNNOTICED_S = 0.05
_POLL_MS = 15
# A name that ends in one of these asks for that format. In any other, such as run.2, the dot is just a dot.
_KNOWN_SUFFIXES = frozenset(
    [
        ".png",
        ".svg",
        ".pdf",
        ".jpg",
        ".jpeg",
        ".tif",
        ".tiff",
        ".eps",
        ".gif",
        ".bmp",
        ".csv",
        ".txt",
        ".tsv",
        ".xls",
        ".xlsx",
        ".npz",
        ".mat",
        ".json",
        ".toml",
        ".h5",
        ".hdf5",
        ".html",
        ".htm",
        ".doc",
        ".docx",
        ".nemscope",
    ]
)


class Label(QLabel):
    """Plain, selectable text in one of the theme's tones."""

    def __init__(self, text: str = "", tone: Tone = "text", *, wrap: bool = True) -> None:
        super().__init__(text)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(wrap)
        self.setProperty("tone", tone)

    def say(self, text: str, tone: Tone | None = None) -> None:
        """Show `text`, or hide the label if there is none."""
        self.setText(text)
        self.setVisible(bool(text))
        if tone:
            restyle(self, tone)


def heading(text: str) -> Label:
    label = Label(text, "muted", wrap=False)
    label.setProperty("heading", True)
    label.setContentsMargins(0, 4, 0, 0)
    return label


def action(
    owner: QWidget,
    text: str,
    slot: Callable[[], object],
    keys: str = "",
    tip: str = "",
    *,
    checkable: bool = False,
) -> QAction:
    """An action whose tooltip names its keys."""
    made = QAction(text, owner)
    made.setCheckable(checkable)
    made.setShortcut(keys)
    made.setAutoRepeat(False)
    shown = made.shortcut().toString(QKeySequence.SequenceFormat.NativeText)
    made.setToolTip(tooltip(f"{tip or text} ({shown})" if keys else tip or text))
    made.triggered.connect(lambda: slot())
    return made


def action_button(shown: QAction) -> QToolButton:
    button = QToolButton()
    button.setDefaultAction(shown)
    button.setProperty("framed", True)
    return button


def menu_button(text: str, menu: QMenu) -> QToolButton:
    button = QToolButton()
    button.setText(text)
    button.setProperty("framed", True)
    button.setMenu(menu)
    button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
    return button


def keep_place(widget: W) -> W:
    """Make the widget keep its room while it is hidden, so that its neighbours do not move."""
    policy = widget.sizePolicy()
    policy.setRetainSizeWhenHidden(True)
    widget.setSizePolicy(policy)
    return widget


def restyle(widget: QWidget, tone: Tone) -> None:
    """Give a label or a button one of the style sheet's tones."""
    if tone != widget.property("tone") and (style := widget.style()):
        widget.setProperty("tone", tone)
        style.polish(widget)


def row(*parts: QWidget | None, margin: int = 0) -> QHBoxLayout:
    """Widgets side by side. None is a space that stretches."""
    layout = QHBoxLayout()
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(6)
    for part in parts:
        if part is None:
            layout.addStretch()
        else:
            layout.addWidget(part)
    return layout


def page(*parts: QWidget, margin: int = 8) -> QWidget:
    """Widgets one above the other, from the top."""
    holder = QWidget()
    column = QVBoxLayout(holder)
    column.setContentsMargins(margin, margin, margin, margin)
    for part in parts:
        column.addWidget(part)
    column.addStretch()
    return holder


def tooltip(text: str) -> str:
    """`text` as a tooltip that wraps and holds no markup of its own."""
    return "<p>" + html.escape(text).replace("\n", "<br>") + "</p>"


def scrolled(widget: QWidget) -> QScrollArea:
    """`widget` in an area that scrolls up and down on a small screen."""
    area = QScrollArea()
    area.setWidget(widget)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    return area


def room_for(label: Label, lines: int) -> QScrollArea:
    """A steady place for a message of any length. A longer one scrolls, and so moves no button."""
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    area = scrolled(label)
    area.setMinimumHeight(lines * label.fontMetrics().lineSpacing())
    return area


def tell(parent: QWidget, text: str, icon: QMessageBox.Icon = QMessageBox.Icon.Warning) -> None:
    """Say something, without stopping the window behind."""
    box = _message_box(parent, icon, text)
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    box.show()


def confirm(parent: QWidget, question: str, action: str) -> bool:
    """Ask before `action`, which labels the button. Cancel is the default."""
    return ask(parent, question, action) == action


def ask(parent: QWidget, question: str, *answers: str, otherwise: str = "Cancel") -> str | None:
    """The answer that the user chose, or None for the button `otherwise`, which is the default."""
    box = _message_box(_root(parent), QMessageBox.Icon.Question, question)
    buttons = {box.addButton(answer, QMessageBox.ButtonRole.AcceptRole): answer for answer in answers}
    box.setDefaultButton(box.addButton(otherwise, QMessageBox.ButtonRole.RejectRole))
    _wait_for(box)
    return next((answer for button, answer in buttons.items() if button is box.clickedButton()), None)


def wait_until(parent: QWidget, done: Callable[[], bool]) -> None:
    """Lock the window but for "Output off", and go on drawing, until `done` says so."""
    if done():
        return
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: loop.quit() if done() else None)
    timer.start(_POLL_MS)
    QApplication.setOverrideCursor(Qt.CursorShape.BusyCursor)
    with _locked(_root(parent)):
        loop.exec()
    timer.stop()
    QApplication.restoreOverrideCursor()


def _message_box(parent: QWidget, icon: QMessageBox.Icon, text: str) -> QMessageBox:
    box = QMessageBox(icon, "NEMScope", text, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setModal(False)
    return box


def _root(widget: QWidget) -> QWidget:
    while parent := widget.parentWidget():
        widget = parent
    return widget


def _wait_for(dialog: QDialog) -> None:
    loop = QEventLoop()
    dialog.finished.connect(loop.quit)
    with _locked(_root(dialog), spared=dialog):
        dialog.show()
        loop.exec()
    dialog.deleteLater()


@contextmanager
def _locked(window: QWidget, spared: QWidget | None = None) -> Iterator[None]:
    """A modal dialog would lock "Output off" in every window, so disable the rest of this one instead."""
    focus = window.focusWidget()
    parts = window.findChildren(QWidget, options=Qt.FindChildOption.FindDirectChildrenOnly)
    locked = [
        part for part in parts if part.isEnabled() and part is not spared and not part.property(ALWAYS_USABLE)
    ]
    for part in locked:
        part.setEnabled(False)
    yield
    for part in locked:
        if not sip.isdeleted(part):
            part.setEnabled(True)
    if focus and not sip.isdeleted(focus):
        focus.setFocus()


def _choose_file(parent: QWidget, title: str, kinds: str, name: str | None = None) -> tuple[Path, str] | None:
    """A file and the kind that was picked. With a `name`, it is one to write."""
    dialog = _file_dialog(parent, title, kinds)
    if name is None:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
    else:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.selectFile(name)
    paths = _chosen_paths(parent, dialog)
    return (paths[0], dialog.selectedNameFilter()) if paths else None


def _file_dialog(parent: QWidget, title: str, kinds: str) -> QFileDialog:
    dialog = QFileDialog(_root(parent), title, str(recent.folder), kinds)
    # The system's own dialog is always modal, and so is Qt's question about replacing a file.
    dialog.setOptions(QFileDialog.Option.DontUseNativeDialog | QFileDialog.Option.DontConfirmOverwrite)
    return dialog


def _chosen_paths(parent: QWidget, dialog: QFileDialog) -> list[Path]:
    _wait_for(dialog)
    if not dialog.result() or sip.isdeleted(parent):
        return []
    paths = [Path(name) for name in dialog.selectedFiles()]
    recent.folder = paths[0].parent
    return paths


def ask_open_paths(parent: QWidget, title: str, kinds: str) -> list[Path]:
    dialog = _file_dialog(parent, title, kinds)
    dialog.setFileMode(QFileDialog.FileMode.ExistingFiles)
    return _chosen_paths(parent, dialog)


def ask_open_path(parent: QWidget, title: str, kinds: str = "All files (*)") -> Path | None:
    chosen = _choose_file(parent, title, kinds)
    return chosen[0] if chosen else None


def ask_save_path(parent: QWidget, title: str, name: str, kinds: str) -> Path | None:
    """A path that is new, or that the user agreed to replace. `kinds` is like "PNG (*.png);;SVG (*.svg)"."""
    while chosen := _choose_file(parent, title, kinds, name):
        path, kind = chosen
        suffixes = re.findall(r"\*(\.\w+)", kinds)
        if path.suffix.lower() not in suffixes:
            if path.suffix.lower() in _KNOWN_SUFFIXES:
                question = f"This cannot be written as a {path.suffix} file, only as {' or '.join(suffixes)}."
                if not confirm(parent, question, "Choose another name"):
                    return None
                name = path.stem + suffixes[0]
                continue
            path = path.with_name(path.name + re.findall(r"\*(\.\w+)", kind)[0])
        if not path.exists() or confirm(parent, f"{path.name} already exists. Replace it?", "Replace"):
            return path
        name = path.name
    return None


def save_as(
    parent: QWidget, title: str, name: str, kinds: str, write: Callable[[Path], object]
) -> Path | None:
    """Ask for a path and call `write` as `save_to` does. Returns the path if it was written."""
    path = ask_save_path(parent, title, name, kinds)
    return path if path and save_to(parent, path, write) else None


def save_to(parent: QWidget, path: Path, write: Callable[[Path], object]) -> bool:
    """Call `write`, which may replace the file, and tell the user if it fails.

    It runs on another thread, so that "Output off" works meanwhile, and must touch no widget.
    """
    with ThreadPoolExecutor(1, "save") as pool:
        written = pool.submit(write, path)
        wait([written], _UNNOTICED_S)
        wait_until(parent, written.done)
    try:
        written.result()
    except InputError as error:
        tell(parent, str(error))
    except OSError as error:
        tell(parent, f"Cannot write {path}: {error.strerror or error}. Choose another place.")
    return written.exception() is None
