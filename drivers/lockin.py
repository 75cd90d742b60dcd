"""The contract that every lock-in adapter keeps."""

from dataclasses import dataclass
from typing import Protocol

from akfcore.block import Block


class InstrumentError(RuntimeError):
    """The instrument refused, or cannot be used. The message names the cause and the remedy."""


class ConnectionLostError(InstrumentError):
    """The link failed. It is worth closing and connecting again."""


@dataclass(frozen=True)
class Channel:
    """One mode's oscillator and demodulator, as read back from the instrument."""

    frequency_hz: float
    amplitude_v: float
    order: int
    tc_s: float
    frequency_step_hz: float = 0.0  # resolution of the oscillator near frequency_hz
    steerable: bool = True  # False if an external reference, a PID or a PLL owns the oscillator


@dataclass(frozen=True)
class InstrumentState:
    """What the instrument reports. `sample_rate_hz` is nominal where readings are polled."""

    identity: str
    sample_rate_hz: float
    channels: tuple[Channel, ...]
    output_on: bool
    warnings: tuple[str, ...] = ()


class LockIn(Protocol):
    """One instrument, used from one thread. Modes count from 0. Failures raise `InstrumentError`.

    A setter refuses a value that is not finite or that the instrument cannot take, and returns the value
    read back. It never rounds an amplitude up.
    """

    def connect(self) -> InstrumentState:
        """Open the link and read the state, changing nothing. May be called again after `close`."""

    def state(self) -> InstrumentState:
        """Read the state again."""

    def set_sample_rate(self, rate_hz: float) -> float: ...

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]: ...

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        """Move the drive. Later blocks show when the move took effect."""

    def set_amplitude(self, mode: int, amplitude_v: float) -> float: ...

    def set_output(self, on: bool) -> None: ...

    def start(self) -> None:
        """Begin streaming. Time counts from about zero at each start, and always rises."""

    def read_block(self, duration_s: float) -> Block:
        """Wait about `duration_s` and return all new samples. An empty block is normal."""

    def stop(self) -> None: ...

    def close(self) -> None:
        """Release the link and leave the output as it is. Never raises."""
