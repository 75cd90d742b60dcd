"""The dialog that finds the device's mass from a known species."""

from collections.abc import Sequence

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from akfcore.mass import Device, Peak, Selection, format_mass, parse_mass
from akfcore.mass.calibration import Calibration, find_calibration
from akfcore.results import Event
from app.gui.common.tasks import in_background, when_done
from app.gui.common.widgets import Label, room_for
from app.quantity import format_grams

_WHICH_PEAK = (
    "The fullest peak is taken as the known species, or among several that are nearly as full, the one "
    "nearest to its mass. To choose another, click it in the spectrum."
)


class CalibrationDialog(QDialog):
    """Shows the result first. `calibrated` carries it once the user applies it."""

    calibrated = pyqtSignal(object)

    def __init__(
        self,
        events: Sequence[Event],
        device: Device,
        selection: Selection,
        peak: Peak | None,
        parent: QWidget,
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Calibrate on a known species")
        self._events, self._device, self._selection = events, device, selection
        self._peak = peak
        self._result: Device | None = None
        self.known_mass = QLineEdit()
        self.known_mass.setPlaceholderText("such as 800 kDa")
        self.find_button = QPushButton("Find the device's mass")
        self.find_button.setDefault(True)
        self.find_button.clicked.connect(self._find)
        self.outcome = Label()
        self.apply_button = QPushButton("Apply")
        self.apply_button.setEnabled(False)
        self.known_mass.textChanged.connect(self._forget)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        buttons.addButton(self.apply_button, QDialogButtonBox.ButtonRole.AcceptRole)
        buttons.accepted.connect(self._apply)
        buttons.rejected.connect(self.reject)
        row = QHBoxLayout()
        for widget in (Label("Known mass", wrap=False), self.known_mass, self.find_button):
            row.addWidget(widget)
        column = QVBoxLayout(self)
        which = _WHICH_PEAK
        if peak:
            which = (
                f"The peak of {peak.count} particles at {format_mass(peak.centre_da)} is the known species."
            )
        self.introduction = Label(which)
        column.addWidget(self.introduction)
        column.addLayout(row)
        column.addWidget(room_for(self.outcome, lines=10), 1)
        column.addWidget(buttons)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("0" * 66))

    def _find(self) -> None:
        text, events, device, selection = self.known_mass.text(), self._events, self._device, self._selection
        self._set_busy(True)
        future = in_background(
            lambda: find_calibration(events, device, parse_mass(text), selection, self._peak)
        )
        when_done(future, self, self._found, self._failed)

    def _found(self, calibration: Calibration) -> None:
        self._set_busy(False)
        self._result = device = calibration.device
        assert device.mass_kg
        mass = f"{format_grams(device.mass_kg, 5)} ± {100 * device.mass_uncertainty:.2g}%"
        text = f"{calibration.choice}\nThe device's mass is {mass}."
        if self._device.total_mass_kg:
            text += f"\nApply replaces the present {format_grams(self._device.total_mass_kg, 5)}."
        self.outcome.say(
            "\n".join([text, *calibration.warnings]), "warning" if calibration.warnings else "good"
        )
        self.apply_button.setEnabled(True)

    def _failed(self, message: str) -> None:
        self._set_busy(False)
        self.outcome.say(message, "danger")

    def _set_busy(self, busy: bool) -> None:
        self._forget()
        self.known_mass.setReadOnly(busy)
        self.find_button.setEnabled(not busy)

    def _forget(self) -> None:
        self.outcome.clear()
        self.apply_button.setEnabled(False)

    def _apply(self) -> None:
        self.calibrated.emit(self._result)
        self.accept()
