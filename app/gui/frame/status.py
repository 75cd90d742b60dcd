"""The status bar: what the run is doing, in a few words each."""

from PyQt6.QtWidgets import QStatusBar

from app.engine import Snapshot
from app.gui.common.theme import Tone
from app.gui.common.widgets import Label, tooltip
from app.quantity import format_duration, format_quantity

_HIGH_LOAD = 0.8
_LOW_SHARE_ARRIVING = 0.9


class StatusBar(QStatusBar):
    def __init__(self) -> None:
        super().__init__()
        self.setSizeGripEnabled(False)
        self.state = self._field("What the run is doing, and the time on the trace.")
        self.loop = self._field("The slow loop of each mode. Whenever it is not locked, the drive is held.")
        self.jump = self._field("Smallest jump that the detector finds in the mode on show.")
        self.landings = self._field("The landing rate, and the share that land too close to another.")
        self.recording = self._field("The file being recorded, its size, and how long the disk will last.")
        self.rate = self._field("Samples that really arrive in a second, for each mode.", right=True)
        self.load = self._field(
            "Share of the worker's time in use. Near 100%, samples will be lost.", right=True
        )
        self.lost = self._field(
            "Samples that never arrived. The gaps are marked, never filled in.", right=True
        )

    def refresh(self, snapshot: Snapshot, mode: int, otherwise: str) -> None:
        """`otherwise` is said while no instrument is connected."""
        instrument, jumps_hz = snapshot.instrument, snapshot.smallest_jump_hz
        self.state.say(*_state(snapshot, otherwise))
        self.loop.say(*_loop(snapshot))
        self.jump.say(
            f"Smallest jump {format_quantity(jumps_hz[mode], 'Hz', 2)}" if mode < len(jumps_hz) else ""
        )
        self.recording.say(_recording(snapshot), "danger")
        self.rate.say(*_rate(snapshot))
        self.load.say(
            f"Load {snapshot.load:.0%}" * bool(instrument),
            "warning" if snapshot.load > _HIGH_LOAD else "text",
        )
        self.lost.say(
            f"Lost {snapshot.lost_samples}" * bool(instrument), "warning" if snapshot.lost_samples else "text"
        )

    def _field(self, tip: str, *, right: bool = False) -> Label:
        label = Label(wrap=False)
        label.setToolTip(tooltip(tip))
        label.setMinimumWidth(1)
        (self.addPermanentWidget if right else self.addWidget)(label)
        return label


def _state(snapshot: Snapshot, otherwise: str) -> tuple[str, Tone]:
    minutes, seconds = divmod(int(snapshot.time_s), 60)
    clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    match snapshot.phase:
        case "streaming":
            return (
                (f"Tracking  {clock}", "good") if snapshot.tracking else (f"Not tracking  {clock}", "warning")
            )
        case "disconnected":
            return otherwise, "muted"
        case "reconnecting":
            return "Link lost: reconnecting", "danger"
        case "idle":
            return "Stopped", "text"
        case "compiling":
            return "Starting", "text"
    return snapshot.phase.capitalize(), "accent"


def _recording(snapshot: Snapshot) -> str:
    if snapshot.recording is None:
        return ""
    megabytes = snapshot.recording_bytes / 1e6
    size = f"{megabytes:.1f} MB" if megabytes < 1000 else f"{megabytes / 1000:.2f} GB"
    left = "" if snapshot.disk_left_s is None else f", room for {format_duration(snapshot.disk_left_s)}"
    return f"● {snapshot.recording.name}, {size}{left}"


def _rate(snapshot: Snapshot) -> tuple[str, Tone]:
    if snapshot.instrument is None or snapshot.arriving_rate_hz is None:
        return "", "text"
    rates_hz = snapshot.arriving_rate_hz, snapshot.instrument.sample_rate_hz
    arriving, nominal = (format_quantity(rate_hz, "Sa/s", 3) for rate_hz in rates_hz)
    if rates_hz[0] < _LOW_SHARE_ARRIVING * rates_hz[1]:
        return f"{arriving} of {nominal}", "warning"
    return arriving, "text"


def _loop(snapshot: Snapshot) -> tuple[str, Tone]:
    states = snapshot.loops
    if snapshot.instrument is None:
        return "", "text"
    if set(states) <= {"off"}:
        return "Loop open", "text"
    law = snapshot.settings.loop.law.upper()
    if set(states) == {"stopped"} and not snapshot.running:
        return f"{law} loop waits for Start", "text"
    if set(states) == {"instrument's PLL"}:
        return "The instrument's PLL steers", "good"
    # Relocking takes milliseconds, and is the loop at work.
    states = tuple("locked" if state == "relocking" else state for state in states)
    if set(states) == {"locked"}:
        return f"{law} loop locked", "good"
    if len(set(states)) == 1:
        return f"{law} loop holds the drive: {states[0]}", "warning"
    held = [f"mode {number} ({state})" for number, state in enumerate(states, 1) if state != "locked"]
    return f"{law} loop holds {', '.join(held)}", "warning"
