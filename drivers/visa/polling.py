"""Samples asked for one at a time. Each is timed by the computer's clock, midway through its query."""

import math
import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from akfcore.block import Block
from drivers.visa import clock
from drivers.visa.link import BadReplyError, Link, numbers
from drivers.visa.profile import Reading

_LINK_SHARE = 0.8  # of the link's time goes to readings, and the rest to the status and the steering
_TRIAL_READINGS = 5
_SHORTEST_BLOCK = 3  # in round trips, so that asking for the status after each block costs little
_LONGEST_WAIT_S = 0.1  # for the reading that precedes a move of the drive, and from that to the move
_JUDGED_INTERVALS = 20, 200  # the fewest and the most from which the rate that arrives is judged
# The tracker starts afresh at each new rate, and copes with intervals this many times off the one it knows.
_RATE_TOLERANCE = 2.0
# A busy computer soon slows down again, so a faster rate is stated only once it has lasted, or is far off.
_RECOVERY_S, _FAR_FASTER = 120.0, 4.0
_STALL_S = 1.0  # A wait of this long counts as lost samples. A shorter one shows in the times alone.


class Poller:
    """Readings are taken at the rate asked for, or as fast as the link allows.

    `rate_hz` is the rate at which they usually arrive. Stalls of the computer lower neither. They stay gaps,
    so that the events in them are flagged, and the time between them is read as closely as ever.
    """

    def __init__(self, link: Link, reading: Reading) -> None:
        self.drive_hz = math.nan
        self.rate_hz = self._asked_hz = self._pace_hz = reading.rate_hz
        self._link, self._reading = link, reading
        self._round_trips_s: deque[float] = deque(maxlen=_JUDGED_INTERVALS[0])
        self._intervals_s: deque[float] = deque(maxlen=_JUDGED_INTERVALS[1])
        self._origin_s = self._due_s = 0.0
        self._faster_since_s = math.inf
        self._last_asked_s: float | None = None
        self._readings: list[tuple[float, complex, float]] = []  # time, signal, drive
        self._lost = 0

    @property
    def warnings(self) -> list[str]:
        if self.rate_hz >= self._asked_hz or self._asked_hz == self._reading.rate_hz:
            return []
        if math.isfinite(self._faster_since_s):
            return []  # it is recovering, and the stated rate is behind
        return [f"The link gives {self.rate_hz:g} readings a second, not the {self._asked_hz:g} asked for."]

    @property
    def time_s(self) -> float:
        """The present, on the readings' time."""
        return clock.now_s() - self._origin_s

    @property
    def has_time_for_a_query(self) -> bool:
        return self._due_s - clock.now_s() > self._round_trip_s

    def measure_link(self) -> None:
        self._round_trips_s.clear()
        for _ in range(_TRIAL_READINGS):
            self._take_reading()
        self.set_rate(self._asked_hz)

    def set_rate(self, rate_hz: float) -> None:
        self._asked_hz = rate_hz
        self._set_pace()
        self._state_rate(self._pace_hz)

    def review_rate(self) -> None:
        """Follow what really arrives. A rate that is only nominal would make every interval a gap."""
        self._set_pace()
        if len(self._intervals_s) < _JUDGED_INTERVALS[0]:
            return
        intervals_s = list(self._intervals_s)
        ratio, now_s = _usual_rate_hz(intervals_s) / self.rate_hz, clock.now_s()
        self._faster_since_s = min(self._faster_since_s, now_s) if ratio > _RATE_TOLERANCE else math.inf
        if not 1 / _RATE_TOLERANCE < ratio < _FAR_FASTER or now_s > self._faster_since_s + _RECOVERY_S:
            latest_hz = _usual_rate_hz(intervals_s[len(intervals_s) // 2 :])
            self._state_rate(min(_two_digits(latest_hz), self._pace_hz))

    def start(self, time_s: float) -> None:
        self._due_s = clock.now_s()
        self._origin_s, self._last_asked_s = self._due_s - time_s, None
        self._readings, self._lost = [], 0

    def read(self, duration_s: float) -> Block:
        end_s = clock.now_s() + max(duration_s, _SHORTEST_BLOCK * self._round_trip_s)
        if self._due_s > end_s:
            clock.sleep(duration_s)
        while self._due_s <= end_s:
            self._poll()
        if not self._readings:
            return Block.empty(1)
        times_s, signal, drive_hz = zip(*self._readings, strict=True)
        block = Block(times_s, signal, drive_hz, lost=self._lost)
        self._readings, self._lost = [], 0
        return block

    def keep_up(self) -> None:
        """Take a reading that would fall due during another query, so that a long series leaves no gap."""
        if self._due_s - clock.now_s() < self._round_trip_s / 2:
            self._poll()

    @contextmanager
    def moving(self, switching_s: float) -> Iterator[None]:
        """The drive is moved midway between two readings, and no reading is taken while it switches.

        The tracker takes a move to be there. The loop always moves the way of the landings, so moves
        that were all early would make every shift too small.
        """
        self._due_s = min(self._due_s, clock.now_s() + _LONGEST_WAIT_S)
        self._poll()
        read_s = clock.now_s()
        spare_s = self._due_s - read_s - self._round_trip_s
        clock.sleep(min(max(spare_s / 2, switching_s), _LONGEST_WAIT_S))
        waited_s = clock.now_s() - read_s
        yield
        self._due_s = clock.now_s() + max(waited_s, switching_s)

    def stop(self) -> None:
        self._intervals_s.clear()

    @property
    def _round_trip_s(self) -> float:
        return max(statistics.median(self._round_trips_s or [0]), 1e-6)

    def _set_pace(self) -> None:
        self._pace_hz = min(self._asked_hz, _two_digits(_LINK_SHARE / self._round_trip_s))
        self._due_s = min(self._due_s, clock.now_s() + 1 / self._pace_hz)

    def _state_rate(self, rate_hz: float) -> None:
        self.rate_hz, self._faster_since_s = rate_hz, math.inf
        self._intervals_s.clear()

    def _poll(self) -> None:
        clock.sleep(max(self._due_s - clock.now_s(), 0))
        asked_s, failed = clock.now_s(), False
        try:
            self._keep(self._take_reading(), asked_s)
        except BadReplyError:
            failed = True
        late_s = clock.now_s() - self._due_s
        if failed or late_s > _STALL_S:
            self._lost += max(round(late_s * self._pace_hz), 1)
        # A late reading is never made up for by a burst.
        self._due_s = max(self._due_s + 1 / self._pace_hz, clock.now_s())

    def _keep(self, signal: complex, asked_s: float) -> None:
        """A reading that was held up is left out, since nothing tells when within its query it was taken."""
        took_s = self._round_trips_s[-1]
        if took_s > self._round_trip_s + 1 / self._pace_hz:
            return
        self._readings.append((asked_s + took_s / 2 - self._origin_s, signal, self.drive_hz))
        if self._last_asked_s is not None:
            self._intervals_s.append(asked_s - self._last_asked_s)
        self._last_asked_s = asked_s

    def _take_reading(self) -> complex:
        reading, asked_s = self._reading, clock.now_s()
        x, y = self._link.ask(reading.query, lambda reply: numbers(reply, 2, reading.max_v / reading.unit_v))
        self._round_trips_s.append(clock.now_s() - asked_s)
        return complex(x, reading.phase_sign * y) * reading.unit_v


def _usual_rate_hz(intervals_s: Sequence[float]) -> float:
    """The wait that follows each block counts in full, and an occasional stall as no more than that."""
    upper_quartile_s = statistics.quantiles(intervals_s)[-1]
    return 1 / statistics.fmean(min(interval_s, upper_quartile_s) for interval_s in intervals_s)


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")
