"""The commands of a run. The tool bar lays them out as the steps of a measurement."""

from datetime import datetime

from PyQt6.QtCore import QObject, Qt, pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QSizePolicy, QToolBar, QToolButton, QWidget

from app.engine import Engine, Snapshot
from app.gui.common.theme import Tone
from app.gui.common.widgets import (
    ALWAYS_USABLE,
    Label,
    action,
    action_button,
    ask_save_path,
    restyle,
    row,
    tooltip,
)
from app.gui.frame.banner import SWEEPING
from app.gui.setup.connection import Connection
from app.gui.setup.tuning import Setting, Tuning

_STEPS = ("Connect", "Sweep", "Apply fit", "Measure noise", "Close the loop", "Record")
_DONE = ("✓ Connected", "✓ Sweep", "✓ Apply fit", "✓ Measure noise", "✓ Loop closed", "● Recording")
_HINTS = {
    0: "Connect to a lock-in or the simulator to begin, or open a file to review it (Ctrl+O).",
    1: "Next, find the resonance: on the Sweep tab, take a Survey, or type a range round it and press Sweep.",
    2: "If the fit follows the points, apply it.",
    3: "Next, measure the noise. Tracking begins once it is known.",
    4: "The loop is open, so the drive stays where it is. Close it to follow the resonance.",
}
_OUTPUT_HINT = "The output is off. Check the drive and its limits on the Drive tab, then press Output on."


class Controls(QObject):
    """`hint` says what to do next. The steps that need another view are signals."""

    connect_requested = pyqtSignal()
    sweep_requested = pyqtSignal()
    apply_requested = pyqtSignal()

    def __init__(self, window: QWidget, connection: Connection, tuning: Tuning) -> None:
        super().__init__()
        self.hint = ""
        self._window, self._connection, self._tuning, self._law = window, connection, tuning, "pi"
        send = connection.send
        self.start = action(
            window,
            "Start",
            self._start_or_stop,
            "F5",
            "Start or stop. Stopping ends the recording and leaves the drive as it is.",
        )
        self.drop = action(
            window,
            "Drop a particle",
            lambda: send(Engine.drop_particle),
            "Ctrl+D",
            "Land one particle on the simulated device.",
        )
        self.connect_step = action(
            window,
            "Connect",
            self.connect_requested.emit,
            "Ctrl+K",
            "Choose an instrument. Connecting changes nothing on it.",
        )
        self.sweep = action(
            window,
            "Sweep",
            self.sweep_requested.emit,
            "F7",
            "Show the sweep, which finds the resonance. Press again to run it.",
        )
        self.apply = action(
            window,
            "Apply fit",
            self.apply_requested.emit,
            "",
            "Calibrate the mode from the sweep's fit, and move its drive to the resonance.",
        )
        self.noise = action(
            window,
            "Measure noise",
            self._measure_noise,
            "F8",
            "Learn the noise afresh from the coming samples.",
        )
        self.loop = action(
            window,
            "Close the loop",
            self._toggle_loop,
            "Ctrl+L",
            "Close or open the slow loop of every mode.",
            checkable=True,
        )
        self.record = action(
            window,
            "Record",
            self._toggle_recording,
            "Ctrl+R",
            "Start or stop recording the raw samples, settings and notes.",
            checkable=True,
        )
        self.output_on = action(
            window,
            "Output on",
            lambda: send(lambda engine: engine.set_output(True)),
            "",
            "Drive the device, at the amplitude shown on the Drive tab.",
        )
        self.output_off = action(
            window,
            "Output off",
            lambda: send(lambda engine: engine.set_output(False)),
            "F12",
            "Switch the signal output off at once.",
        )
        self.output_off.setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
        self.steps = (self.connect_step, self.sweep, self.apply, self.noise, self.loop, self.record)
        self.output_state = Label(wrap=False)
        self._buttons: dict[QAction, QToolButton] = {}
        self.bars = self._step_bar(), self._output_bar()

    def refresh(self, snapshot: Snapshot, *, has_fit: bool, sweeping: bool) -> None:
        """`has_fit` says that a fit waits to be applied. `sweeping` lasts through a series and its fits."""
        settings, instrument = snapshot.settings, snapshot.instrument
        connected, closed = instrument is not None, settings.loop.law != "off"
        steerable = connected and not self._connection.replaying
        output_on = instrument is not None and instrument.output_on
        calibrated = all(mode.calibration != "none" for mode in settings.modes)
        noise_known = calibrated and all(mode.noise_known for mode in settings.modes)
        # A stated drive, or one that the instrument's PLL steers, leaves no loop to close.
        no_loop = instrument is not None and all(one.reference != "internal" for one in instrument.channels)
        self._law = settings.loop.law if closed else self._law
        self.start.setText("Stop" if snapshot.running else "Start")
        self.loop.setChecked(connected and closed)
        self.record.setChecked(snapshot.recording is not None)
        self.drop.setVisible(connected and self._connection.simulated)
        enabled = {
            self.start: connected,
            self.drop: snapshot.running,
            self.sweep: steerable,
            self.apply: steerable and has_fit,
            self.noise: steerable and calibrated and snapshot.phase == "streaming",
            self.loop: steerable and (closed or (calibrated and not no_loop)),
            self.record: steerable,
            self.output_on: steerable and (not output_on or bool(instrument and instrument.stays_on)),
            self.output_off: steerable,
        }
        for command, allowed in enabled.items():
            command.setEnabled(allowed)
        self.output_state.say(*_output_state(snapshot) if steerable else ("",))
        stays_on = instrument.stays_on if instrument else ()
        lines = ["The instrument's signal output, as last read back."]
        lines += [f"Output off cannot silence {what}." for what in stays_on]
        self.output_state.setToolTip(tooltip("\n".join(lines)))
        done = [
            connected,
            calibrated or has_fit,
            calibrated and not has_fit,
            noise_known,
            closed,
            snapshot.recording is not None,
        ]
        step = self._mark_steps([steerable and is_done for is_done in done], self.loop if no_loop else None)
        if self._connection.replaying or snapshot.phase in ("compiling", "reconnecting"):
            self.hint = ""
        elif sweeping:
            self.hint = SWEEPING
        elif connected and not output_on:
            self.hint = " ".join([_OUTPUT_HINT, *(f"Still on: {what}." for what in stays_on)])
        elif step > _STEPS.index("Apply fit") and not snapshot.running:
            self.hint = "Stopped. Press Start to go on." if snapshot.samples else "Press Start to begin."
        else:
            self.hint = _HINTS.get(step, "")

    def _mark_steps(self, done: list[bool], skipped: QAction | None) -> int:
        """Tick the steps that are done, and pick out and return the next."""
        passed = [is_done or step is skipped for step, is_done in zip(self.steps, done, strict=True)]
        upcoming = [*passed, False].index(False)
        for number, (step, name) in enumerate(zip(self.steps, _STEPS, strict=True)):
            step.setIconText(_DONE[number] if done[number] else f"{number + 1}  {name}")
            restyle(self._buttons[step], "accent" if number == upcoming else "text")
        return upcoming

    def _step_bar(self) -> QToolBar:
        bar = fixed_bar("steps")
        for command in (self.start, *self.steps, self.drop):
            if command in (self.connect_step, self.drop):
                bar.addSeparator()
            bar.addAction(command)
            button = bar.widgetForAction(command)
            assert isinstance(button, QToolButton)
            button.setProperty("framed", True)
            self._buttons[command] = button
        # Each is as wide as its longest text, so that none moves when another's text changes.
        font = bar.fontMetrics()
        texts = [("Start", "Stop"), *((f"0  {name}", done) for name, done in zip(_STEPS, _DONE, strict=True))]
        for command, choices in zip((self.start, *self.steps), texts, strict=True):
            self._buttons[command].setFixedWidth(
                max(map(font.horizontalAdvance, choices)) + 2 * font.height()
            )
        return bar

    def _output_bar(self) -> QToolBar:
        """A bar of its own, so that no narrow window can fold the button away."""
        for command in (self.output_on, self.output_off):
            self._buttons[command] = action_button(command)
        restyle(self._buttons[self.output_off], "danger")
        holder, bar = QWidget(), fixed_bar("output")
        holder.setLayout(
            row(None, self.output_state, self._buttons[self.output_on], self._buttons[self.output_off])
        )
        holder.setSizePolicy(QSizePolicy.Policy.MinimumExpanding, QSizePolicy.Policy.Preferred)
        bar.addWidget(holder)
        bar.setProperty(ALWAYS_USABLE, True)
        return bar

    def _start_or_stop(self) -> None:
        self._connection.send(Engine.stop if self._connection.snapshot.running else Engine.start)

    def _toggle_loop(self) -> None:
        self._tuning.set(Setting(("loop",), "law"), self._law if self.loop.isChecked() else "off")

    def _measure_noise(self) -> None:
        before = self._connection.snapshot
        self._connection.send(
            Engine.measure_noise,
            lambda: self._tuning.remember_measurement("the measurement of the noise", before),
        )

    def _toggle_recording(self) -> None:
        if self._connection.snapshot.recording:
            self._connection.send(Engine.stop_recording)
        elif path := ask_save_path(
            self._window, "Record to", f"run-{datetime.now():%Y%m%d-%H%M%S}.h5", "Recording (*.h5)"
        ):
            self._connection.send(lambda engine: engine.record(path, overwrite=True))


def _output_state(snapshot: Snapshot) -> tuple[str, Tone]:
    if snapshot.instrument is None or snapshot.phase in ("connecting", "reconnecting"):
        return "Output unknown", "danger"
    if snapshot.instrument.stays_on and not snapshot.instrument.output_on:
        return "Output is off in part", "danger"
    return ("Output is on", "good") if snapshot.instrument.output_on else ("Output is off", "warning")


def fixed_bar(name: str) -> QToolBar:
    bar = QToolBar()
    bar.setObjectName(name)
    bar.setMovable(False)
    bar.setContextMenuPolicy(Qt.ContextMenuPolicy.PreventContextMenu)
    return bar
