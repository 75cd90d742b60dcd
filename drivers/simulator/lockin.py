"""The simulated rig behind the lock-in contract."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from akfcore.block import Block
from akfcore.errors import InputError
from drivers.lockin import Channel, InstrumentError, InstrumentState, LockIn, Tone
from drivers.simulator.config import Simulation
from drivers.simulator.particles import Landing
from drivers.simulator.pll import SimulatedPll
from drivers.simulator.rig import SimulatedRig
from drivers.wiring import DIRECT, Wiring

_BUFFER_S = 2.0
_HIGHEST_RATE_HZ = 20e6
_AMPLE_RANGE = 1000  # times the first signal: more than any drive within reason can fill
_FIRST_BIAS_V = 0.1  # at which a mixed-down signal has the amplitude of the simulated mode


class SimulatedLockIn(LockIn):
    """With `realtime` it follows the clock, and loses samples if left unread for over two seconds.

    Otherwise each read returns its samples at once, and a seed gives the same run every time.
    With a drive at f/2 the motion goes as the drive squared, and a mixed-down signal goes as the bias.
    """

    def __init__(self, config: Simulation, wiring: Wiring = DIRECT, *, realtime: bool = True) -> None:
        self.rig = SimulatedRig(config)
        self._config = config
        self._realtime = realtime
        self._frequencies_hz = [mode.f0_hz for mode in config.modes]
        self._wiring = wiring
        self._drives_v = [mode.drive_amplitude_v for mode in config.modes]
        self._biases_v = [_FIRST_BIAS_V] * len(config.modes)
        self._pll = SimulatedPll(self.rig)
        if wiring.kind == "pll":
            self._pll.steering.update(range(len(config.modes)))
        self._started_at: float | None = None
        self._origin_s = 0.0
        self._landings_told = 0

    def connect(self) -> InstrumentState:
        return self.state()

    def state(self) -> InstrumentState:
        channels = tuple(self._channel(mode) for mode in range(len(self.rig.modes)))
        tones = tuple(tone for mode, channel in enumerate(channels) for tone in self._tones(mode, channel))
        rate_hz = self.rig.config.sample_rate_hz
        return InstrumentState("Simulator", rate_hz, channels, self.rig.output_on, tones=tones)

    def set_sample_rate(self, rate_hz: float) -> float:
        if not 0 < rate_hz <= _HIGHEST_RATE_HZ:
            raise InstrumentError(f"The simulator cannot run at {rate_hz:g} Sa/s: its top rate is 20 MSa/s.")
        self.rig.reconfigure(self.rig.config.replace(sample_rate_hz=rate_hz))
        return rate_hz

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]:
        try:
            self.rig.set_filter(mode, order, tc_s)
        except InputError as error:
            raise InstrumentError(str(error)) from None
        return order, self.rig.modes[mode].config.tc_s

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        if not 0 < frequency_hz < math.inf:
            raise InstrumentError(f"The drive cannot be {frequency_hz:g} Hz: give a positive frequency.")
        if self._wiring.mixes_down and self._wiring.bias_hz(mode, frequency_hz) <= 0:
            raise InstrumentError(f"At {frequency_hz:g} Hz the bias would lie below zero: go higher.")
        self.rig.set_drive(mode, frequency_hz)
        self._frequencies_hz[mode] = frequency_hz
        return frequency_hz

    def set_amplitude(self, mode: int, amplitude_v: float) -> float:
        self._drives_v[mode] = _checked_v(amplitude_v)
        envelope = self.rig.modes[mode]
        first_v = envelope.config.drive_amplitude_v
        envelope.drive_amplitude_v = amplitude_v * (amplitude_v / first_v) ** (self._wiring.harmonic - 1)
        return amplitude_v

    def set_bias(self, mode: int, amplitude_v: float) -> float:
        if not self._wiring.mixes_down:
            return super().set_bias(mode, amplitude_v)
        self._biases_v[mode] = _checked_v(amplitude_v)
        return amplitude_v

    def set_pll(self, mode: int, on: bool) -> None:
        if on:
            self._pll.steering.add(mode)
        else:
            self._pll.steering.discard(mode)
            self._frequencies_hz[mode] = self.rig.modes[mode].drive_hz

    def set_output(self, on: bool) -> None:
        self.rig.output_on = on

    def start(self) -> None:
        # Load the kernel before the clock runs, or the first read would overflow.
        SimulatedRig(self._config).advance(1)
        self._origin_s, self._started_at = self.rig.time_s, time.perf_counter()

    def read_block(self, duration_s: float) -> Block:
        if self._started_at is None:
            raise InstrumentError("The simulator is not streaming: start it first.")
        rate_hz = self.rig.config.sample_rate_hz
        samples, lost = max(round(duration_s * rate_hz), 1), 0
        if self._realtime:
            ahead_s = self.rig.time_s - self._origin_s - (time.perf_counter() - self._started_at)
            time.sleep(min(max(ahead_s + duration_s, 0), duration_s))
            due_s = time.perf_counter() - self._started_at - (self.rig.time_s - self._origin_s)
            samples = min(int(due_s * rate_hz), math.ceil(_BUFFER_S * rate_hz))
            lost = max(int(due_s * rate_hz) - samples, 0)
            # The device lives on through an overflow, but a computer that slept must not replay the night.
            lived = min(lost, samples)
            self._pll.advance(lived)
            self._origin_s -= (lost - lived) / rate_hz
        block = self._pll.advance(samples)
        if self._wiring.mixes_down:
            block = replace(
                block, signal=block.signal * [[bias_v / _FIRST_BIAS_V] for bias_v in self._biases_v]
            )
        overload = np.abs(block.signal) > self._input_range_v
        return replace(block, time_s=block.time_s - self._origin_s, overload=overload, lost=lost)

    def stop(self) -> None:
        self._started_at = None

    def close(self) -> None:
        self.stop()

    def reconfigure(self, config: Simulation) -> None:
        """Change the true values. A rate or filter set through the contract stays, unless changed here."""
        old, now, self._config = self._config, self.rig.config, config
        if config.sample_rate_hz == old.sample_rate_hz:
            config = config.replace(sample_rate_hz=now.sample_rate_hz)
        modes = [
            new.replace(order=kept.order, tc_s=kept.tc_s)
            if (new.order, new.tc_s) == (was.order, was.tc_s)
            else new
            for new, was, kept in zip(config.modes, old.modes, now.modes, strict=True)
        ]
        self.rig.reconfigure(config.replace(modes=modes))

    def new_landings(self) -> list[Landing]:
        """The truth about the landings since the last call, on the stream's time."""
        new, self._landings_told = self.rig.landings[self._landings_told :], len(self.rig.landings)
        return [replace(landing, time_s=landing.time_s - self._origin_s) for landing in new]

    @property
    def _input_range_v(self) -> float:
        config = self._config
        signals_v = (
            mode.amplitude_v + math.hypot(mode.feedthrough_x_v, mode.feedthrough_y_v) for mode in config.modes
        )
        return config.input_range_v or _AMPLE_RANGE * max(signals_v)

    def _channel(self, mode: int) -> Channel:
        envelope = self.rig.modes[mode]
        # The envelope holds the force, which is the drive itself unless that is played at f/2.
        drive_v = envelope.drive_amplitude_v if self._wiring.harmonic == 1 else self._drives_v[mode]
        channel = Channel(
            self._frequencies_hz[mode],
            drive_v,
            envelope.config.order,
            envelope.config.tc_s,
            input_range_v=self._input_range_v,
        )
        if mode not in self._pll.steering:
            return channel
        obstacle = "the instrument's PLL owns its oscillator"
        return replace(
            channel, frequency_hz=envelope.drive_hz, steerable=False, obstacle=obstacle, reference="pll"
        )

    def _tones(self, mode: int, channel: Channel) -> Iterator[Tone]:
        wiring, on = self._wiring, self.rig.output_on
        yield Tone(
            mode, "drive", "the simulator", wiring.drive_hz(channel.frequency_hz), channel.amplitude_v, on
        )
        if wiring.mixes_down:
            bias_hz = wiring.bias_hz(mode, channel.frequency_hz)
            yield Tone(mode, "bias", "the simulator", bias_hz, self._biases_v[mode], on)


def _checked_v(amplitude_v: float) -> float:
    if not 0 <= amplitude_v < math.inf:
        raise InstrumentError(f"The amplitude cannot be {amplitude_v:g} V: give zero or more.")
    return amplitude_v
