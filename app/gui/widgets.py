"""Small parts that every view shares. They show text as text, never as markup."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFileDialog, QFrame, QLabel, QMessageBox, QScrollArea, QWidget

from akfcore.errors import InputError

Tone = Literal["text", "muted", "good", "warning", "danger"]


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
        if tone is not None and tone != self.property("tone") and (style := self.style()):
            self.setProperty("tone", tone)
            style.polish(self)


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


def tell(parent: QWidget, text: str) -> None:
    """Say what went wrong, without stopping the window behind."""
    box = _message_box(parent, QMessageBox.Icon.Warning, text)
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    box.setWindowModality(Qt.WindowModality.NonModal)
    box.show()


def confirm(parent: QWidget, question: str, action: str) -> bool:
    """Ask before `action`, which labels the button. Cancel is the default."""
    box = _message_box(parent, QMessageBox.Icon.Question, question)
    accept = box.addButton(action, QMessageBox.ButtonRole.AcceptRole)
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    box.exec()
    box.deleteLater()
    return box.clickedButton() is accept


def _message_box(parent: QWidget, icon: QMessageBox.Icon, text: str) -> QMessageBox:
    box = QMessageBox(icon, "NEMScope", text, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    return box


def ask_open_path(parent: QWidget, title: str, kinds: str = "All files (*)") -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_save_path(parent: QWidget, title: str, name: str, kinds: str) -> Path | None:
    """A path that is new, or that the user agreed to replace. `kinds` is like "PNG (*.png);;SVG (*.svg)"."""
    chosen, kind = QFileDialog.getSaveFileName(parent, title, name, kinds)
    if not chosen:
        return None
    path = Path(chosen)
    if f"(*{path.suffix.lower()})" in kinds:
        return path
    # The dialog asked about the name as typed, which is not the one that will be written.
    path = path.with_name(path.name + (kind or kinds).partition("(*")[2].partition(")")[0])
    if path.exists() and not confirm(parent, f"{path.name} already exists. Replace it?", "Replace"):
        return None
    return path


def save_as(parent: QWidget, title: str, name: str, kinds: str, write: Callable[[Path], object]) -> None:
    """Ask for a path and call `write`, which may replace the file. A failure is told to the user."""
    if path := ask_save_path(parent, title, name, kinds):
        try:
            write(path)
        except InputError as error:
            tell(parent, str(error))
        except OSError as error:
            tell(parent, f"Cannot write {path}: {error.strerror or error}. Choose another place.")
