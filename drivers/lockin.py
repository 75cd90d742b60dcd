"""The contracts that instruments keep: `LockIn` towards the engine, and `Generator` for a lone source.

A `LockIn` speaks of each mode's mechanical frequency, whatever is played and demodulated to reach it.
`drivers.wiring` ties those frequencies to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from akfcore.block import Block

Role = Literal["drive", "bias", "offset"]
Reference = Literal["internal", "external", "pll"]


class InstrumentError(RuntimeError):
    """The instrument refused, or cannot be used. The message names the cause and the remedy."""


class ConnectionLostError(InstrumentError):
    """The link failed. It is worth closing and connecting again."""


@dataclass(frozen=True)
class Tone:
    """What one source plays for a mode while its output is on. An offset is a tone at 0 Hz."""

    mode: int
    role: Role
    source: str
    frequency_hz: float
    amplitude_v: float
    on: bool


@dataclass(frozen=True)
class Channel:
    """One mode's drive and demodulator, as read back from the instrument.

    With `reference` "external", the drive is played elsewhere, and `frequency_hz` is only what the lock-in
    measures of it. With "pll", the instrument steers by itself and each sample carries the drive.

    The signal that arrives is `input * exp(-i * phase_deg) - offset_v`. `panel` names every other setting
    that changes it, with its value. Whenever any of these differs, the calibration no longer holds as it was.
    `obstacle` and `fault` are clauses that follow "since", with the remedy after a colon.
    """

    frequency_hz: float  # mechanical
    amplitude_v: float  # of the drive
    order: int
    tc_s: float
    frequency_step_hz: float = 0.0  # resolution of frequency_hz
    steerable: bool = True
    obstacle: str = ""  # why it is not steerable
    fault: str = ""  # why the samples mean nothing now: an unlocked reference, a bypass, a wrong wiring
    reference: Reference = "internal"
    phase_deg: float = 0.0
    offset_v: complex = 0j
    panel: tuple[tuple[str, float | str], ...] = ()
    input_range_v: float | None = None  # the signal's size, as |x + iy|, at which the input overloads
    input_used: float | None = None  # share of the range that the whole input fills, if it is measured
    switching_s: float | None = None  # set if a move may skip in phase: how long the sources take over it
    moves_cost_samples: bool = False  # those round a move are left out, so a loop should make few
    pll_range_hz: tuple[float, float] | None = None  # how far the instrument's PLL may take the drive

    def mirrored(self) -> "Channel":
        """The same channel, for a signal that has been replaced by its complex conjugate."""
        return replace(self, phase_deg=-self.phase_deg, offset_v=self.offset_v.conjugate())


@dataclass(frozen=True)
class InstrumentState:
    """What the instruments report. `sample_rate_hz` is nominal where readings are polled.

    `tones` is all that is played for the modes. It may be left empty if that is just each channel's drive.
    `strays` names whatever else would reach the device, and how to remove it, in clauses like
    `obstacle`. The guard then refuses to switch on or to steer. `stays_on` names what Output off cannot
    silence, as in "4 mV from the SR830's sine output".
    """

    identity: str
    sample_rate_hz: float
    channels: tuple[Channel, ...]
    output_on: bool
    warnings: tuple[str, ...] = ()
    tones: tuple[Tone, ...] = ()
    strays: tuple[str, ...] = ()
    stays_on: tuple[str, ...] = ()

    def bias_v(self, mode: int) -> float:
        """The amplitude of a mode's bias, or 0 if it has none."""
        return max((t.amplitude_v for t in self.tones if (t.mode, t.role) == (mode, "bias")), default=0.0)

    def lowest_v(self, mode: int, role: Role) -> float:
        """The amplitude of the quietest source of a mode's drive or bias, which all get the same level."""
        alone_v = self.channels[mode].amplitude_v if role == "drive" else 0.0
        return min((t.amplitude_v for t in self.tones if (t.mode, t.role) == (mode, role)), default=alone_v)


class LockIn(Protocol):
    """The instruments of one rig, used from one thread. Modes count from 0. Failures raise `InstrumentError`.

    A setter refuses a value that is not finite or that the instrument cannot take, and returns the value
    read back. It never rounds an amplitude up. A driver inherits from this class, for its last five methods.
    """

    def connect(self) -> InstrumentState:
        """Open the link and read the state, changing nothing. May be called again after `close`."""

    def state(self) -> InstrumentState:
        """Read the state again."""

    def set_sample_rate(self, rate_hz: float) -> float: ...

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]: ...

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        """Move all of a mode's tones. Later blocks show when the move took effect."""

    def set_amplitude(self, mode: int, amplitude_v: float) -> float: ...

    def set_output(self, on: bool) -> None:
        """Switch every source. Off, and nothing else, may be called from a second thread at any time.

        It then waits for no more than the exchange that is under way: see `drivers.turns`.
        """

    def start(self) -> None:
        """Begin streaming. Time counts from about zero at each start, and always rises."""

    def read_block(self, duration_s: float) -> Block:
        """Wait about `duration_s` and return all new samples. An empty block is normal."""

    def stop(self) -> None: ...

    def close(self) -> None:
        """Release the link and leave the output as it is. Never raises."""

    def wire(self) -> None:
        """Set the instrument up as the wiring says. This is called only if the user has asked for it."""
        return

    def stream_time_s(self) -> float | None:
        """The present, on the time of the samples, if the driver can tell."""
        return None

    def keep_up(self) -> None:
        """Take any reading that is due. It is called between the questions to another instrument."""
        return

    def set_bias(self, mode: int, amplitude_v: float) -> float:
        raise InstrumentError("This wiring plays no bias: leave the bias amplitude blank.")

    def set_pll(self, mode: int, on: bool) -> None:
        """Suspend the instrument's own PLL, or let it go on."""
        raise InstrumentError("This instrument has no PLL that NEMScope can suspend.")


@dataclass(frozen=True)
class GeneratorState:
    """One output of a generator. The amplitude is in rms volts into 50 Ω, whatever the panel shows."""

    identity: str
    output: str  # its name on the panel
    frequency_hz: float
    amplitude_v: float
    on: bool
    frequency_step_hz: float = 0.0
    switching_s: float = 0.0  # from the reply to a move until the new tone is steady
    offset_v: float = 0.0
    modulation: str = ""  # what makes it more than one steady sine: AM, FM, a sweep, another waveform
    others_on: tuple[str, ...] = ()  # the instrument's other outputs that are playing, named as in `output`
    warnings: tuple[str, ...] = ()
    panel: tuple[tuple[str, float | str], ...] = ()  # as in `Channel`: its phase, its polarity


class Generator(Protocol):
    """One output that plays one tone, at its own frequency. The rules are those of `LockIn`."""

    def connect(self) -> GeneratorState: ...

    def state(self, between: Callable[[], None] = ...) -> GeneratorState:
        """Read the state again, calling `between` before each question."""

    def set_frequency(self, frequency_hz: float) -> float: ...

    def set_amplitude(self, amplitude_v: float) -> float: ...

    def set_output(self, on: bool) -> None:
        """Off also works with no connection."""

    def close(self) -> None: ...
