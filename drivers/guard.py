"""The one door through which a frequency or an amplitude reaches an instrument."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from pydantic import model_validator

from akfcore.errors import InputError
from akfcore.params import Params, setting
from drivers.lockin import Channel, InstrumentError, InstrumentState, LockIn


class Limits(Params):
    """What one mode's drive may never exceed."""

    frequency_min_hz: float | None = setting(
        None,
        label="Lowest drive",
        unit="Hz",
        group="Limits",
        blank="no limit",
        gt=0,
        help="Neither the loop, a sweep nor a typed value takes the drive below this.",
    )
    frequency_max_hz: float | None = setting(
        None,
        label="Highest drive",
        unit="Hz",
        group="Limits",
        blank="no limit",
        gt=0,
        help="Neither the loop, a sweep nor a typed value takes the drive above this.",
    )
    amplitude_max_v: float | None = setting(
        None,
        label="Amplitude limit",
        unit="V",
        group="Limits",
        blank="as found",
        ge=0,
        help="Largest drive amplitude. If blank, the amplitude that the instrument had on connecting.",
    )
    bias_max_v: float | None = setting(
        None,
        label="Bias limit",
        unit="V",
        group="Limits",
        blank="as found",
        ge=0,
        help="Largest amplitude of a down-mixing bias. If blank, the one found on connecting.",
    )
    offset_max_v: float = setting(
        0.0,
        label="DC offset limit",
        unit="V",
        group="Limits",
        ge=0,
        help="Largest DC offset, of either sign, that a source may add to this mode's tones.",
    )

    @model_validator(mode="after")
    def _range_is_ordered(self) -> Self:
        low_hz, high_hz = self.range_hz
        if low_hz >= high_hz:
            raise InputError(
                f"frequency_min_hz ({low_hz:.12g}) must be below frequency_max_hz ({high_hz:.12g})."
            )
        return self

    @property
    def range_hz(self) -> tuple[float, float]:
        return self.frequency_min_hz or 0.0, self.frequency_max_hz or math.inf

    def holds(self, *frequencies_hz: float) -> bool:
        low_hz, high_hz = self.range_hz
        return all(low_hz <= frequency_hz <= high_hz for frequency_hz in frequencies_hz)

    def check_frequency(self, frequency_hz: float) -> None:
        low_hz, high_hz = self.range_hz
        if not (0 < frequency_hz < math.inf and self.holds(frequency_hz)):
            raise InputError(
                f"A drive of {frequency_hz:.12g} Hz is outside the limits, "
                f"{low_hz:.12g} to {high_hz:.12g} Hz: change it or the limits."
            )

    def check_amplitude(self, amplitude_v: float, found_v: float = math.inf) -> None:
        limit_v = found_v if self.amplitude_max_v is None else self.amplitude_max_v
        if not 0 <= amplitude_v <= limit_v:
            raise InputError(
                f"A drive amplitude of {amplitude_v:g} V is outside the limits, 0 to {limit_v:g} V: "
                "lower it, or raise the amplitude limit (amplitude_max_v)."
            )

    def check_bias(self, amplitude_v: float, found_v: float = math.inf) -> None:
        limit_v = found_v if self.bias_max_v is None else self.bias_max_v
        if not 0 <= amplitude_v <= limit_v:
            raise InputError(
                f"A bias of {amplitude_v:g} V is outside the limits, 0 to {limit_v:g} V: "
                "lower it, or raise the bias limit (bias_max_v)."
            )


class Guard:
    """Checks each write against the limits, and against all that the sources play.

    `found` is the instruments' state on connecting, and `now` their latest.
    """

    def __init__(self, lockin: LockIn, limits: Sequence[Limits], found: InstrumentState) -> None:
        self.limits = limits
        self._lockin = lockin
        self._found = found

    def strays(self, now: InstrumentState) -> list[str]:
        """Whatever would reach the device although the settings do not account for it."""
        offsets = [
            f"{tone.source} adds an offset of {tone.amplitude_v:g} V: remove it, or raise the DC offset "
            f"limit of mode {tone.mode + 1} (offset_max_v)"
            for tone in now.tones
            if tone.role == "offset" and abs(tone.amplitude_v) > self.limits[tone.mode].offset_max_v
        ]
        return [*now.strays, *offsets]

    def explain(self, now: InstrumentState) -> InstrumentState:
        """The state with a warning for whatever stops steering or tracking. A stray stops all steering."""
        strays = self.strays(now)
        warnings = [f"Nothing is switched on or steered, since {stray}." for stray in strays]
        channels = []
        for number, (limits, channel) in enumerate(zip(self.limits, now.channels, strict=True), 1):
            if channel.fault:
                warnings.append(f"Mode {number} is not tracked, since {channel.fault}.")
            if channel.obstacle and channel.reference == "internal":
                warnings.append(f"Mode {number} cannot be steered, since {channel.obstacle}.")
            if channel.pll_range_hz and not limits.holds(*channel.pll_range_hz):
                warnings.append(
                    "The instrument's PLL may take the drive of mode {} from {:.10g} to {:.10g} Hz, beyond "
                    "its limits: narrow the PLL's own.".format(number, *channel.pll_range_hz)
                )
            if strays and channel.steerable:
                channel = replace(channel, steerable=False, obstacle=strays[0])
            channels.append(channel)
        return replace(now, channels=tuple(channels), warnings=(*warnings, *now.warnings))

    def set_frequency(self, mode: int, frequency_hz: float, state: InstrumentState) -> float:
        """Move a drive from its present state, and return the frequency read back."""
        now = state.channels[mode]
        if not now.steerable:
            obstacle = now.obstacle or "its oscillator follows an external reference, a PID or a PLL"
            raise InputError(f"Mode {mode + 1} cannot be steered, since {obstacle}.")
        self._refuse_strays(f"Mode {mode + 1} cannot be steered", state)
        limits = self.limits[mode]
        limits.check_frequency(frequency_hz)
        low_hz, high_hz = limits.range_hz
        actual_hz = self._lockin.set_frequency(mode, _inside(frequency_hz, low_hz, high_hz, now))
        if not low_hz <= actual_hz <= high_hz:
            if low_hz <= now.frequency_hz <= high_hz:
                self._lockin.set_frequency(mode, now.frequency_hz)
            raise InstrumentError(
                f"Asked for {frequency_hz:.12g} Hz, the instrument set {actual_hz:.12g} Hz, "
                "outside the limits. Check its frequency resolution and units."
            )
        return actual_hz

    def check_amplitude(self, mode: int, amplitude_v: float, limits: Limits | None = None) -> None:
        (limits or self.limits[mode]).check_amplitude(amplitude_v, self._found.channels[mode].amplitude_v)

    def check_bias(self, mode: int, amplitude_v: float, limits: Limits | None = None) -> None:
        (limits or self.limits[mode]).check_bias(amplitude_v, self._found.bias_v(mode))

    def set_amplitude(self, mode: int, amplitude_v: float, now: InstrumentState) -> float:
        self.check_amplitude(mode, amplitude_v)
        if now.output_on and amplitude_v > now.lowest_v(mode, "drive"):
            self._refuse_strays("The drive cannot be raised", now)
        return self._lockin.set_amplitude(mode, amplitude_v)

    def set_bias(self, mode: int, amplitude_v: float, now: InstrumentState) -> float:
        self.check_bias(mode, amplitude_v)
        if now.output_on and amplitude_v > now.lowest_v(mode, "bias"):
            self._refuse_strays("The bias cannot be raised", now)
        return self._lockin.set_bias(mode, amplitude_v)

    def set_output(self, on: bool, now: InstrumentState) -> None:
        """Off is never refused. On is, if anything would reach the device outside the limits."""
        if on:
            self._refuse_strays("The output cannot be switched on", now)
            for mode, channel in enumerate(now.channels):
                if channel.reference != "external":  # or else it is only what the lock-in measures
                    self.limits[mode].check_frequency(channel.frequency_hz)
                self.check_amplitude(mode, channel.amplitude_v)
                self.check_bias(mode, now.bias_v(mode))
        self._lockin.set_output(on)

    def _refuse_strays(self, refusal: str, now: InstrumentState) -> None:
        if strays := self.strays(now):
            raise InputError(f"{refusal}, since {'; and '.join(strays)}.")


def _inside(frequency_hz: float, low_hz: float, high_hz: float, now: Channel) -> float:
    """The nearest request that the oscillator cannot round to beyond a limit."""
    step_hz = now.frequency_step_hz
    if step_hz <= 0:
        return frequency_hz
    # An oscillator with a fixed number of digits is ten times as coarse in each higher decade.
    decades = math.floor(math.log10(frequency_hz)) - math.floor(math.log10(max(now.frequency_hz, step_hz)))
    for grid_hz in (step_hz * 10 ** max(decades, 0), step_hz):
        lowest_hz = math.ceil(low_hz / grid_hz) * grid_hz
        highest_hz = math.floor(high_hz / grid_hz) * grid_hz if math.isfinite(high_hz) else high_hz
        if lowest_hz <= highest_hz:
            return min(max(frequency_hz, lowest_hz, low_hz), highest_hz, high_hz)
    raise InputError(
        f"The oscillator's steps of {step_hz:g} Hz leave no frequency between the limits: widen them."
    )
