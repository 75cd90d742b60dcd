"""A form for any parameter set, made from its declarations."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, Literal, TypeVar, get_args, get_origin

from PyQt6.QtCore import QEvent, Qt, pyqtSignal
from PyQt6.QtGui import QFocusEvent, QKeyEvent, QKeySequence, QWheelEvent
from PyQt6.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLineEdit, QWidget

from akfcore.errors import InputError
from akfcore.params import Params
from app.field_text import choice_text, extra, from_text, is_typed, kind_of, to_text
from app.gui.common.bubble import Bubble
from app.gui.common.widgets import Label, confirm, heading, restyle, tooltip
from app.gui.common.wording import in_window_words

P = TypeVar("P", bound=Params)
_Editor = QCheckBox | QComboBox | QLineEdit
_FAR = 10  # times the last value, or that share of it. A forgotten prefix is a factor of 1000.


class Choice(QComboBox):
    """A drop-down list that scrolling past it cannot change."""

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:
            event.ignore()


class _Entry(QLineEdit):
    """Half a number must not reach the instrument because another window came to the front."""

    abandoned = pyqtSignal()

    def focusOutEvent(self, event: QFocusEvent | None) -> None:
        covered = event is not None and event.reason() == Qt.FocusReason.ActiveWindowFocusReason
        self.blockSignals(covered or not self.isEnabled())
        super().focusOutEvent(event)
        self.blockSignals(False)

    def event(self, event: QEvent | None) -> bool:
        if isinstance(event, QKeyEvent) and event.key() == Qt.Key.Key_Escape and self.isModified():
            event.accept()
            if event.type() == QEvent.Type.KeyPress:
                self.abandoned.emit()
            return True
        undo_keys = QKeySequence.StandardKey.Undo, QKeySequence.StandardKey.Redo
        if isinstance(event, QKeyEvent) and any(map(event.matches, undo_keys)) and not self.isModified():
            event.ignore()  # nothing is being typed, so the keys are the window's
            return False
        return super().event(event)


class ParamsForm(QWidget, Generic[P]):
    """Edits `value`, one field at a time. A refused entry says why, and the old value stays.

    `fields` picks and orders the rows; `exclude` drops some. Nested sets and tables get no row.
    `check` may refuse a new value by raising `InputError`. `doubt(name, old, new)` may give a question that
    the user must agree to first, as `far_from_last` does. `changed` carries each value that the user
    made, never one given to `set_value`; `edited` carries just the field's name and its new entry.
    `editors` holds each field's widget.
    """

    changed = pyqtSignal(object)
    edited = pyqtSignal(str, object)

    def __init__(
        self,
        value: P,
        fields: Collection[str] | None = None,
        *,
        exclude: Collection[str] = (),
        check: Callable[[P], object] | None = None,
        doubt: Callable[[str, P, P], str] | None = None,
    ) -> None:
        super().__init__()
        self.value = value
        self.editors: dict[str, _Editor] = {}
        self.refusal = Bubble(self)
        self._check, self._doubt = check, doubt
        self._labels: dict[str, Label] = {}
        self._ineffective: dict[str, str] = {}
        self._fields = type(value).model_fields
        self._rows = QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.setVerticalSpacing(4)
        self._rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        names = [
            name for name in fields or self._fields if name not in exclude and is_typed(self._fields[name])
        ]
        groups = dict.fromkeys(extra(self._fields[name], "group") for name in names)
        for group in groups:
            if group and len(groups) > 1:
                self._rows.addRow(heading(group))
            for name in names:
                if extra(self._fields[name], "group") == group:
                    self._add_row(name)
        self.set_value(value)

    def set_value(self, value: P) -> None:
        """Show `value`, sparing an entry that the user is typing."""
        self.value = value
        for name, editor in self.editors.items():
            if not (isinstance(editor, QLineEdit) and editor.isModified()):
                self._show(name)

    def revert(self) -> None:
        """Drop whatever is being typed, and the last refusal."""
        self.refusal.dismiss()
        for name in self.editors:
            self._show(name)

    def show_row(self, name: str, shown: bool) -> None:
        self._rows.setRowVisible(self.editors[name], shown)

    def commit(self) -> bool:
        """Take any entry that is still being typed, as a dialog must before it closes. False if refused."""
        return all(self._edited(name) for name in self.editors)

    def refuse(self, name: str, reason: str) -> None:
        """Say beside the field `name` why its entry was not taken."""
        reason = re.sub(rf"(?:[\w\[\]]+\.)*\b{name} cannot", f"{self._fields[name].title} cannot", reason)
        self.refusal.point_at(self.editors[name], in_window_words(reason), "danger")

    def mark_ineffective(self, reasons: Mapping[str, str]) -> None:
        """Dim the fields that have no effect just now. Editing one of them shows the reason."""
        if reasons != self._ineffective:
            self._ineffective = dict(reasons)
            for name, label in self._labels.items():
                restyle(label, "muted" if name in reasons else "text")
                self._set_tooltip(name)

    def _add_row(self, name: str) -> None:
        field = self._fields[name]
        kind, optional = kind_of(field)
        editor: _Editor
        if kind is bool and not optional:
            editor = QCheckBox()
            editor.clicked.connect(lambda: self._edited(name))
        elif kind is bool or get_origin(kind) is Literal:
            editor = Choice()
            editor.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            editor.setMinimumContentsLength(6)
            if optional:
                editor.addItem(extra(field, "blank") or "none", None)
            for choice in get_args(kind) or (True, False):
                editor.addItem(choice_text(choice, field), choice)
            editor.activated.connect(lambda: self._edited(name))
        else:
            editor = _Entry()
            editor.abandoned.connect(lambda: self._show(name))
            editor.textEdited.connect(self.refusal.dismiss)
            editor.setPlaceholderText(extra(field, "blank"))
            editor.setMinimumWidth(editor.fontMetrics().horizontalAdvance("10.000000 MHz"))
            editor.editingFinished.connect(lambda: self._edited(name))
        label = Label(field.title or name, wrap=False)
        label.setTextInteractionFlags(Qt.TextInteractionFlag.NoTextInteraction)
        editor.setAccessibleName(label.text())
        self.editors[name], self._labels[name] = editor, label
        self._set_tooltip(name)
        self._rows.addRow(label, editor)

    def _set_tooltip(self, name: str) -> None:
        field = self._fields[name]
        unit = extra(field, "unit")
        lines = (
            in_window_words(field.description or ""),
            unit and f"Unit: {unit}",
            self._ineffective.get(name),
        )
        for widget in (self._labels[name], self.editors[name]):
            widget.setToolTip(tooltip("\n".join(filter(None, lines))))

    def _show(self, name: str) -> None:
        editor, value = self.editors[name], getattr(self.value, name)
        if isinstance(editor, QCheckBox):
            editor.setChecked(value)
        elif isinstance(editor, QComboBox):
            editor.setCurrentIndex([editor.itemData(row) for row in range(editor.count())].index(value))
        else:
            editor.setText(to_text(value, self._fields[name]))
            editor.setCursorPosition(0)

    def _entry(self, name: str) -> Any:
        editor, field = self.editors[name], self._fields[name]
        if isinstance(editor, QCheckBox):
            return editor.isChecked()
        if isinstance(editor, QComboBox):
            return editor.currentData()
        text, last = editor.text().strip(), getattr(self.value, name)
        # The text is rounded, so an untouched one must not replace the exact value.
        return last if text == to_text(last, field) else from_text(text, field)

    def _edited(self, name: str) -> bool:
        old = self.value
        try:
            entry = self._entry(name)
            new = old.replace(**{name: entry})
            if new != old and self._check:
                self._check(new)
            question = self._doubt(name, old, new) if self._doubt and new != old else ""
            if question:
                self._show(name)  # or the focus, as it leaves for the question, would ask again
                if not confirm(self, question, "Use it"):
                    return False
                # The other fields may have changed while the question stood.
                old, new = self.value, self.value.replace(**{name: entry})
        except InputError as error:
            self._show(name)
            self.refuse(name, str(error))
            return False
        self.value = new
        self._show(name)
        if new != old:
            self.refusal.dismiss()
            if name in self._ineffective:
                self.refusal.point_at(self.editors[name], self._ineffective[name], "warning")
            self.changed.emit(new)
            self.edited.emit(name, getattr(new, name))
        return True


def far_from_last(name: str, old: Params, new: Params) -> str:
    """A question, if a number has changed by so large a factor that a slip is likely."""
    field, was, now = type(old).model_fields[name], getattr(old, name), getattr(new, name)
    if not (isinstance(was, float) and isinstance(now, float) and was and now):
        return ""
    factor = max(abs(now / was), abs(was / now))
    if round(factor, 6) <= _FAR:
        return ""
    direction = "larger" if abs(now) > abs(was) else "smaller"
    return (
        f"{field.title} would go from {to_text(was, field)} to {to_text(now, field)}, "
        f"which is {float(f'{factor:.2g}'):,.10g} times {direction}. Do you mean that?"
    )


def align_labels(*forms: QWidget) -> None:
    """Give stacked forms one column of labels."""
    labels = [label for form in forms for label in form.findChildren(Label) if not label.wordWrap()]
    for label in labels:
        label.setMinimumWidth(max(other.sizeHint().width() for other in labels))
