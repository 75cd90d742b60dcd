"""The spectrum's options: how it is shown, which part of the run it is of, and what it is compared with."""

from collections.abc import Mapping, Sequence
from typing import Any

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QAction, QActionGroup
from PyQt6.QtWidgets import QMenu, QWidget

from akfcore.mass import DA_PER_UNIT, Segment, Selection
from app.gui.spectrum.comparison import ComparisonMenu, add_choice


class OptionsMenu(QMenu):
    """`state` holds the choices under the names of the command line's options, as plain JSON values."""

    changed = pyqtSignal()
    segment_chosen = pyqtSignal(object)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.histogram = add_choice(self, "Histogram", False)
        self.histogram.toggled.connect(self.changed)
        self.units, units = QActionGroup(self), QMenu("Unit", self)
        for unit in (None, *DA_PER_UNIT):
            entry = add_choice(units, unit or "Automatic", unit is None)
            entry.setData(unit)
            self.units.addAction(entry)
        self.units.triggered.connect(self.changed)
        self.addAction(units.menuAction())
        self.addSeparator()
        self.part = QMenu("Show only", self)
        self.overlay, self.blank = (
            ComparisonMenu("Overlay", parent),
            ComparisonMenu("Subtract a blank", parent),
        )
        self.addAction(self.part.menuAction())
        for menu in (self.overlay, self.blank):
            menu.changed.connect(self.changed)
            self.addAction(menu.menuAction())
        self.addSeparator()

    @property
    def state(self) -> dict[str, Any]:
        unit = self.units.checkedAction()
        return {
            "mass_unit": unit.data() if unit else None,
            "histogram": self.histogram.isChecked(),
            "overlay": self.overlay.name or None,
            "blank": self.blank.name or None,
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """This does not emit `changed`."""
        self.blockSignals(True)
        for entry in self.units.actions():
            entry.setChecked(entry.data() == state.get("mass_unit"))
        self.histogram.setChecked(bool(state.get("histogram")))
        self.overlay.choose(str(state.get("overlay") or ""))
        self.blank.choose(str(state.get("blank") or ""))
        self.blockSignals(False)

    def offer(self, segments: Sequence[Segment], selection: Selection) -> None:
        self.part.clear()
        for segment in (None, *segments):
            entry = add_choice(
                self.part,
                segment.name if segment else "The whole run",
                selection == selection.during(segment),
            )
            entry.triggered.connect(lambda _, segment=segment: self.segment_chosen.emit(segment))
        if not segments:
            hint = QAction("Name a segment of the run to list it here", self.part)
            hint.setEnabled(False)
            self.part.addAction(hint)
        self.overlay.set_segments(segments)
        self.blank.set_segments(segments)
