"""What the engine tells other threads. Everything here is immutable."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from app.settings import Settings
from drivers.lockin import InstrumentState

Phase = Literal[
    "disconnected", "connecting", "idle", "compiling", "streaming", "sweeping", "measuring", "reconnecting"
]
Level = Literal["info", "note", "warning", "error"]


@dataclass(frozen=True)
class Message:
    """One line of the log. `number` rises by one with each, and `time_s` is the stream's time."""

    number: int
    clock: datetime
    time_s: float
    level: Level
    text: str


@dataclass(frozen=True)
class SweepData:
    """The points of a sweep so far. `signal_v` is x + iy."""

    mode: int
    frequency_hz: NDArray[np.float64]
    signal_v: NDArray[np.complex128]
    overload: NDArray[np.bool_]


@dataclass(frozen=True)
class Snapshot:
    """The engine's state after its latest block or command.

    `settings` are those in force: the engine changes them too, as when it has measured the noise.
    `loops` has for each mode "off", "locked", or the reason why its drive is held: "no lock", "overload",
    "no data", "at limit", "output off", "not steerable", "not calibrated", "sweeping", "settling" or
    "stopped". `load` is the share of the worker's time that is in use. `progress` runs from 0 to 1 while
    sweeping or measuring. `warnings` hold now; `messages` are the latest 500 lines of the log. `error` is the
    last fault that opened the loop or stopped the recording, until the user starts or changes something.
    """

    settings: Settings
    phase: Phase = "disconnected"
    instrument: InstrumentState | None = None
    time_s: float = 0.0
    samples: int = 0
    lost_samples: int = 0
    load: float = 0.0
    tracking: bool = False
    loops: tuple[str, ...] = ()
    threshold: float | None = None
    smallest_jump_hz: tuple[float, ...] = ()
    progress: float | None = None
    sweep: SweepData | None = None
    recording: Path | None = None
    warnings: tuple[str, ...] = ()
    messages: tuple[Message, ...] = ()
    error: str | None = None

    @property
    def running(self) -> bool:
        """Started, and not yet stopped."""
        return self.phase not in ("disconnected", "connecting", "idle")
