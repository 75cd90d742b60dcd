"""Any profiled lock-in behind the `LockIn` protocol. Amplitudes are those of its front panel."""

import math
import statistics
from time import perf_counter, sleep

from akfcore.block import Block
from drivers.lockin import Channel, InstrumentError, InstrumentState
from drivers.visa.config import VisaConfig
from drivers.visa.link import BadReplyError, Link
from drivers.visa.profile import Check, Quantity, Table, load_profile

_LINK_SHARE = 0.5  # of the link's time for readings; the rest is for status and steering
_TRIAL_READINGS = 5
_LONGEST_WAIT_S = 0.1  # for the reading that precedes a move of the drive


class VisaLockIn:
    """Polls one mode. Each reading is timed by the computer's clock, midway through its query."""

    def __init__(self, config: VisaConfig, modes: int) -> None:
        self._config = config
        self._profile = load_profile(config.profile)
        if modes != 1:
            raise InstrumentError(f"A VISA lock-in has one oscillator: track one mode, not {modes}.")
        self._link: Link | None = None
        self._rate_hz = self._profile.reading.rate_hz
        self._fastest_hz = math.inf
        self._drive_hz = math.nan
        self._steerable = True
        self._parked_v: float | None = None  # the amplitude to go back to, while the output is off
        self._unanswered: set[Check] = set()
        self._origin_s: float | None = None
        self._due_s = 0.0
        self._readings: list[tuple[float, complex, float]] = []  # time, signal, drive
        self._lost = 0

    def connect(self) -> InstrumentState:
        self.close()
        self._link = Link(self._config, self._profile)
        self._unanswered.clear()
        try:
            round_trip_s = statistics.median(self._time_a_reading() for _ in range(_TRIAL_READINGS))
            self._fastest_hz = float(f"{_LINK_SHARE / max(round_trip_s, 1e-6):.2g}")
            self._rate_hz = min(self._rate_hz, self._fastest_hz)
            return self.state()
        except InstrumentError:
            self.close()
            raise

    def state(self) -> InstrumentState:
        profile = self._profile
        failed = [check for check in profile.checks if not self._passes(check)]
        warnings = [*profile.warnings, *(check.warning for check in failed)]
        warnings += [
            f"The {profile.name} does not answer {check.query}, so that setting goes unchecked."
            for check in profile.checks
            if check in self._unanswered
        ]
        self._steerable = not any(check.blocks_loop for check in failed)
        self._check_drive()
        amplitude_v = self._read(profile.amplitude)
        if amplitude_v > profile.amplitude.min + profile.amplitude.step / 2:
            self._parked_v = None  # someone has turned it up on the front panel
        if self._parked_v is not None and profile.amplitude.min > 0:
            warnings.append(
                f"The {profile.name} cannot switch its output off: {profile.amplitude.min:g} V remains."
            )
        channel = Channel(
            frequency_hz=self._drive_hz,
            amplitude_v=amplitude_v if self._parked_v is None else self._parked_v,
            order=int(self._look_up(profile.order)),
            tc_s=self._look_up(profile.time_constant),
            frequency_step_hz=profile.frequency.step_at(self._drive_hz),
            steerable=self._steerable,
        )
        identity = f"{profile.name} ({self._connected().identity})"
        return InstrumentState(identity, self._rate_hz, (channel,), self._parked_v is None, tuple(warnings))

    def set_sample_rate(self, rate_hz: float) -> float:
        if not 0 < rate_hz < math.inf:
            raise InstrumentError(f"The sample rate cannot be {rate_hz}: give a finite number above zero.")
        self._rate_hz = min(rate_hz, self._fastest_hz)
        self._due_s = min(self._due_s, perf_counter() + 1 / self._rate_hz)
        return self._rate_hz

    def set_filter(self, mode: int, order: int, tc_s: float) -> tuple[int, float]:
        orders, times = self._profile.order, self._profile.time_constant
        if order not in orders.values:
            choices = ", ".join(f"{value:g}" for value in orders.values)
            raise InstrumentError(f"The {self._profile.name} has no filter of order {order}: use {choices}.")
        self._require_within("time constant", tc_s, min(times.values), max(times.values), "s")
        nearest_s = min(times.values, key=lambda value: abs(math.log(value / tc_s)))
        # The order goes first, since changing it can change the time constant.
        return int(self._look_up(orders, order)), self._look_up(times, nearest_s)

    def set_frequency(self, mode: int, frequency_hz: float) -> float:
        frequency = self._profile.frequency
        self._require_within("frequency", frequency_hz, frequency.min, frequency.max, "Hz")
        if self._origin_s is not None:
            # A move that directly follows a reading is in force for the whole of the next interval.
            self._due_s = min(self._due_s, perf_counter() + _LONGEST_WAIT_S)
            self._poll(self._origin_s)
        self._drive_hz = self._read(frequency, round(frequency_hz / frequency.step) * frequency.step)
        if abs(self._drive_hz - frequency_hz) > 1.5 * frequency.step_at(frequency_hz):
            raise InstrumentError(
                f"The {self._profile.name} is at {self._drive_hz:.10g} Hz after {frequency_hz:.10g} Hz was "
                "set: check that its reference is internal, and the profile's [frequency]."
            )
        return self._drive_hz

    def set_amplitude(self, mode: int, amplitude_v: float) -> float:
        amplitude = self._profile.amplitude
        self._require_within("amplitude", amplitude_v, amplitude.min, amplitude.max, "V")
        step_v = amplitude.step_at(amplitude_v)
        # The margin keeps a value that lies on a step from falling to the one below.
        floor_v = min(math.floor(amplitude_v / step_v + 1e-9) * step_v, amplitude_v)
        if self._parked_v is None:
            return self._write_amplitude(floor_v)
        self._parked_v = floor_v
        return floor_v

    def set_output(self, on: bool) -> None:
        """These instruments have no output switch, so off is the lowest amplitude."""
        if not on:
            if self._parked_v is None:
                self._parked_v = self._read(self._profile.amplitude)
            self._write_amplitude(self._profile.amplitude.min)
        elif self._parked_v is not None:
            self._write_amplitude(self._parked_v)
            self._parked_v = None

    def start(self) -> None:
        self.stop()
        self._overloaded()  # clears what was latched before
        self._drive_hz = self._read(self._profile.frequency)
        self._origin_s = self._due_s = perf_counter()

    def read_block(self, duration_s: float) -> Block:
        if self._origin_s is None:
            raise InstrumentError("The stream is not running: start it first.")
        end_s = perf_counter() + duration_s
        if self._due_s > end_s:
            sleep(duration_s)
        while self._due_s <= end_s:
            self._poll(self._origin_s)
        if self._readings:
            self._check_drive()
        if not self._readings:
            return Block.empty(1)
        times_s, signal, drive_hz = zip(*self._readings, strict=True)
        block = Block(times_s, signal, drive_hz, overload=self._overloaded(), lost=self._lost)
        self._readings, self._lost = [], 0
        return block

    def stop(self) -> None:
        self._origin_s, self._readings, self._lost = None, [], 0

    def close(self) -> None:
        self.stop()
        if self._link is not None:
            self._link.close()
        self._link = None

    def _connected(self) -> Link:
        if self._link is None:
            raise InstrumentError("The lock-in is not connected: connect first.")
        return self._link

    def _ask(self, query: str, after: str = "") -> float:
        """Settings can safely be read or written twice, so one bad reply is forgiven."""
        try:
            return self._connected().ask(query, after=after)[0]
        except BadReplyError:
            return self._connected().ask(query, after=after)[0]

    def _read(self, quantity: Quantity, new: float | None = None) -> float:
        command = "" if new is None else quantity.command(new / quantity.unit)
        return self._ask(quantity.query, command) * quantity.unit

    def _look_up(self, table: Table, new: float | None = None) -> float:
        command = "" if new is None else table.command(table.first_index + table.values.index(new))
        index = self._ask(table.query, command)
        if index - table.first_index not in range(len(table.values)):
            raise InstrumentError(
                f"The {self._profile.name} answers {table.query} with {index:g}, "
                "which is not in the profile's table: correct its values."
            )
        return table.values[int(index) - table.first_index]

    def _write_amplitude(self, amplitude_v: float) -> float:
        amplitude = self._profile.amplitude
        taken_v = self._read(amplitude, amplitude_v)
        if taken_v > amplitude_v + amplitude.step_at(amplitude_v) / 2:
            left_v = self._read(amplitude, amplitude.min)
            raise InstrumentError(
                f"The {self._profile.name} gave {taken_v:g} V when {amplitude_v:g} V was set, and is now "
                f"at {left_v:g} V: check its output, and the profile's [amplitude]."
            )
        return min(taken_v, amplitude_v)

    def _poll(self, origin_s: float) -> None:
        sleep(max(self._due_s - perf_counter(), 0))
        asked_s = perf_counter()
        try:
            signal = self._take_reading()
            self._readings.append(((asked_s + perf_counter()) / 2 - origin_s, signal, self._drive_hz))
        except BadReplyError:
            self._lost += max(round((perf_counter() - asked_s) * self._rate_hz), 1)
        # A late reading is never made up for by a burst.
        self._due_s = max(self._due_s + 1 / self._rate_hz, perf_counter())

    def _check_drive(self) -> None:
        """If the knob was turned, the drive at the latest readings is unknown."""
        before_hz, self._drive_hz = self._drive_hz, self._read(self._profile.frequency)
        if self._drive_hz != before_hz and self._steerable:
            self._readings, self._lost = [], self._lost + len(self._readings)

    def _take_reading(self) -> complex:
        reading = self._profile.reading
        x, y = self._connected().ask(reading.query, 2, limit=reading.max_v / reading.unit_v)
        return complex(x, reading.phase_sign * y) * reading.unit_v

    def _time_a_reading(self) -> float:
        asked_s = perf_counter()
        self._take_reading()
        return perf_counter() - asked_s

    def _overloaded(self) -> bool:
        """Whether there was an overload since the last call."""
        status, link = self._profile.status, self._connected()
        if status is None:
            return False
        bits = link.status if link.framing.status_bytes else int(self._ask(status.query))
        link.status = 0
        return any(bits >> bit & 1 for bit in status.overload_bits)

    def _passes(self, check: Check) -> bool:
        if check not in self._unanswered:
            try:
                return self._ask(check.query) == check.expect
            except BadReplyError:
                self._unanswered.add(check)  # older firmware lacks some commands
        return True

    def _require_within(self, name: str, value: float, lowest: float, highest: float, unit: str) -> None:
        if not lowest <= value <= highest:
            raise InstrumentError(
                f"The {self._profile.name} cannot take the {name} {value:.10g} {unit}: "
                f"choose from {lowest:.10g} to {highest:.10g} {unit}."
            )
