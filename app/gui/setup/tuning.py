"""Changing a rig's settings from the window, in a way that can be undone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from PyQt6.QtCore import QObject, pyqtSignal
from PyQt6.QtWidgets import QWidget

from akfcore.mode import Mode
from akfcore.params import Params
from app.engine import Snapshot
from app.gui.common.undo import UndoStack
from app.gui.common.widgets import confirm
from app.gui.setup.connection import Connection
from app.quantity import format_quantity
from app.settings import DrivenMode, Instrument, Settings

Tables = tuple[str, ...]
_AMPLITUDES = "drive_amplitude_v", "bias_amplitude_v"
# All that a sweep's fit or a measurement of the noise sets. The demodulator is the instrument's.
_MEASURED = {*Mode.model_fields, "calibration"} - {"order", "tc_s"}
_NEGLIGIBLE_MOVE = 0.5  # linewidths: the drive is then still on the same peak


class Setting(NamedTuple):
    """One value's place. `tables` lead to it from the top of the settings, and "modes" stands for `mode`."""

    tables: Tables
    name: str
    mode: int = 0


class Tuning(QObject):
    """`changed` carries the `Setting` and the value of each change that has taken effect."""

    changed = pyqtSignal(object, object)

    def __init__(self, window: QWidget, connection: Connection, undo: UndoStack) -> None:
        super().__init__()
        self._window, self._connection, self._undo = window, connection, undo

    def set(self, setting: Setting, value: object, refused: Callable[[str], object] | None = None) -> None:
        """Only this one value is sent, since the engine changes settings too."""
        before = self._connection.snapshot

        def taken() -> None:
            self.remember(setting, before, value)
            self.changed.emit(setting, value)

        self._connection.change(partial(_with_value, setting=setting, value=value), refused, taken)

    def remember(self, setting: Setting, before: Snapshot, value: object) -> None:
        """One value has just been changed."""
        part = part_of(before.settings, setting.tables, setting.mode)
        text = f"the change of {type(part).model_fields[setting.name].title}"
        if "modes" in setting.tables and len(before.settings.modes) > 1:
            text += f" of mode {setting.mode + 1}"
        was_learnt = setting.name in getattr(part, "learnt", ())
        self._undo.remember(
            text,
            partial(self._restore, setting, _in_force(setting, before), was_learnt),
            partial(self._restore, setting, value, False),
        )

    def remember_measurement(self, text: str, before: Snapshot, moved_mode: int | None = None) -> None:
        """A fit or the noise has just gone into the modes. A fit has also moved the drive of its mode.

        The noise that is then measured unasked goes with the fit, so what to redo is noted only on undoing.
        """
        if moved_mode is not None:
            now = self._connection.snapshot
            mode, was_hz = now.settings.modes[moved_mode], _drive_hz(before, moved_mode)
            moved = abs(_drive_hz(now, moved_mode) - was_hz) > _NEGLIGIBLE_MOVE * mode.linewidth_hz
            # An instrument may have been found outside the limits, and the drive never goes back there.
            if not (moved and mode.range_hz[0] <= was_hz <= mode.range_hz[1]):
                moved_mode = None
        after: list[Snapshot] = []

        def undo(not_done: Callable[[], None]) -> None:
            if not after:
                after.append(self._connection.snapshot)
            self._restore_measured(before, moved_mode, not_done)

        self._undo.remember(
            text, undo, lambda not_done: self._restore_measured(after[0], moved_mode, not_done)
        )

    def _restore_measured(
        self, wanted: Snapshot, moved_mode: int | None, not_done: Callable[[], None]
    ) -> None:
        question = "The instrument's levels or panel have changed since, so those values may no longer hold."
        still_holds = _signal_chain(wanted) == _signal_chain(self._connection.snapshot)
        if still_holds or confirm(self._window, question, "Use them anyway"):
            self._send(partial(_measured_as_in, wanted, moved_mode), not_done)
        else:
            not_done()

    def _restore(self, setting: Setting, value: object, learnt: bool, not_done: Callable[[], None]) -> None:
        def edit(settings: Settings) -> Settings:
            settings = _with_value(settings, setting, value)
            if learnt:  # so that the tracker goes on learning it
                names = dict.fromkeys([*settings.modes[setting.mode].learnt, setting.name])
                settings = settings.with_mode(setting.mode, learnt=tuple(names))
            return settings

        # A key that is pressed once too often must not drive the device harder.
        if setting.name in _AMPLITUDES and isinstance(value, float):
            now_v = _in_force(setting, self._connection.snapshot)
            question = f"This raises the amplitude to {format_quantity(value, 'V')}."
            if isinstance(now_v, float) and value > now_v and not confirm(self._window, question, "Raise it"):
                not_done()
                return
        self._send(edit, not_done, lambda: self.changed.emit(setting, value))

    def _send(
        self,
        edit: Callable[[Settings], Settings],
        not_done: Callable[[], None],
        taken: Callable[[], None] | None = None,
    ) -> None:
        def refused(reason: str) -> None:
            not_done()
            self._connection.refused.emit(reason)

        self._connection.change(edit, refused, taken)


def part_of(part: Any, tables: Tables, mode: int) -> Params:
    for name in tables:
        part = getattr(part, name)
        part = part[min(mode, len(part) - 1)] if name == "modes" else part
    return part


def _with_value(part: Any, setting: Setting, value: object) -> Any:
    if not setting.tables:
        return part.replace(**{setting.name: value})
    table, within = setting.tables[0], setting._replace(tables=setting.tables[1:])
    if table != "modes":
        return part.replace(**{table: _with_value(getattr(part, table), within, value)})
    modes = list(part.modes)
    modes[setting.mode] = _with_value(modes[setting.mode], within, value)
    return part.replace(modes=modes)


def _in_force(setting: Setting, snapshot: Snapshot) -> object:
    """A blank field leaves the instrument as it is, so going back needs the instrument's own value."""
    part, state = part_of(snapshot.settings, setting.tables, setting.mode), snapshot.instrument
    value = getattr(part, setting.name)
    if value is not None or state is None or not isinstance(part, DrivenMode | Instrument):
        return value
    channel = state.channels[setting.mode]
    found = {
        "drive_hz": channel.frequency_hz,
        "drive_amplitude_v": channel.amplitude_v,
        "bias_amplitude_v": state.bias_v(setting.mode),
        "sample_rate_hz": state.sample_rate_hz,
    }
    return found.get(setting.name) or None


def _measured_as_in(wanted: Snapshot, moved_mode: int | None, settings: Settings) -> Settings:
    for index, mode in enumerate(wanted.settings.modes):
        settings = settings.with_mode(index, **{name: getattr(mode, name) for name in _MEASURED})
        # In a step of its own, or the levels that have just changed would count as typed.
        settings = settings.with_mode(index, learnt=mode.learnt)
    if moved_mode is not None:
        settings = settings.with_mode(moved_mode, drive_hz=_drive_hz(wanted, moved_mode))
    return settings


def _drive_hz(snapshot: Snapshot, mode: int) -> float:
    return snapshot.instrument.channels[mode].frequency_hz if snapshot.instrument else 0.0


def _signal_chain(snapshot: Snapshot) -> list[object]:
    """All on the instrument that a calibration holds for."""
    state = snapshot.instrument
    if state is None:
        return []
    return [
        (channel.amplitude_v, state.bias_v(index), channel.phase_deg, channel.offset_v, channel.panel)
        for index, channel in enumerate(state.channels)
    ]
