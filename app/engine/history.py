"""What the plots draw: the whole run in bounded memory, finest where it is newest and round events."""

import copy
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.mode import Mode
from akfcore.results import Event, Update
from app.engine.pyramid import Allocate, Pyramid, Rows
from app.settings import DrivenMode
from app.tracked import TrackedTime, shortest_gap_s

_TIME, _GAP, _STATISTIC, _COMMON = range(4)
_CURVES = 6
_PART = 1 << 13
_STEEPEST_RAD = math.radians(85)
_CLOSE_UP_BINS = 2000
_CLOSE_UP_BYTES = 32e6


@dataclass(frozen=True)
class Trace:
    """Curves on one rising time base, each of the shape (modes, points) but for the statistic.

    Where samples are many, points alternate between a bin's minimum and its maximum, so that each array
    can be drawn as it is. `sigma_hz` is the bin's largest at both. NaN marks gaps, and what is not known.
    `reading_hz` is the open-loop reading: the resonance that the phase would mean in the steady state.
    `phase_error_deg` counts from the loop's setpoint at the time, and that from the phase at resonance.
    """

    time_s: NDArray[np.float64]
    statistic: NDArray[np.float64]
    estimate_hz: NDArray[np.float64]
    sigma_hz: NDArray[np.float64]
    true_hz: NDArray[np.float64]
    phase_error_deg: NDArray[np.float64]
    reading_hz: NDArray[np.float64]
    drive_hz: NDArray[np.float64]


class History:
    """One thread appends and any may read.

    The latest `samples` keep their full detail, and older ones less the older they are. To keep it all for
    a file, give its number of samples, and an `allocate` that maps float64 arrays onto temporary files.
    """

    def __init__(self, modes: int, *, samples: int = 1 << 18, allocate: Allocate = np.empty) -> None:
        self._modes, self._storage = modes, (samples, allocate)
        self._width = _COMMON + _CURVES * modes
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self._pyramid = Pyramid(self._width, 2 * self._modes, *self._storage)
            self._awaited: dict[int, tuple[float, float]] = {}
            self._close_ups: dict[int, Rows] = {}
            self._tracked = TrackedTime()

    def frozen(self) -> "History":
        """A copy that no longer grows or coarsens. The writer is not kept waiting while it is made."""
        with self._lock:
            twin, original = copy.copy(self), self._pyramid
            twin._pyramid, twin._lock = original.shallow_copy(), threading.Lock()
            twin._awaited, twin._close_ups = dict(self._awaited), dict(self._close_ups)
            twin._tracked = copy.deepcopy(self._tracked)
        twin._pyramid.detach_from(original)
        return twin

    @property
    def tracked_s(self) -> list[tuple[float, float]]:
        """The start and the end of each stretch in which the resonance was tracked."""
        with self._lock:
            return list(self._tracked.spans_s)

    @property
    def span_s(self) -> tuple[float, float] | None:
        """Times of the first and the latest sample, if there is one."""
        with self._lock:
            return self._pyramid.span_s

    def append(
        self,
        block: Block,
        update: Update,
        modes: Sequence[Mode],
        sample_rate_hz: float,
        setpoint_deg: float = 0.0,
    ) -> None:
        """Add a block and its result. `modes` turn phase into frequency; a frequency log needs none."""
        rows = self._rows(block, update, modes, setpoint_deg)
        with self._lock:
            if len(block):
                span_s = self._pyramid.span_s
                intervals_s = np.diff(block.time_s, prepend=span_s[1] if span_s else block.time_s[0])
                rows[:, _GAP] = np.where(intervals_s > shortest_gap_s(sample_rate_hz), intervals_s, 0)
                self._tracked.add(block.time_s, update.frequency_hz[0], sample_rate_hz)
            for event in update.events:
                if event.id not in self._close_ups:
                    self._awaited[event.id] = _close_up_span(event, modes, sample_rate_hz)
            # In parts, so that a long block does not push an event's samples out before they are kept.
            for at in range(0, len(rows), _PART):
                self._pyramid.append(rows[at : at + _PART])
                self._keep_close_ups(rows[at : at + _PART][-1, _TIME])

    def view(self, start_s: float, end_s: float, bins: int = 1000) -> Trace:
        """Any range of time, in at most about `bins` bins, at a cost that does not depend on the range."""
        with self._lock:
            return self._trace(self._points(start_s, end_s, bins))

    def close_up(self, event: Event) -> Trace:
        """From just before an event until its band has narrowed. The latest few hundred keep their detail."""
        with self._lock:
            points = self._close_ups.get(event.id)
            if points is None:
                wait_s = 10 * (event.detected_at_s - event.time_s)
                span_s = self._awaited.get(event.id, (event.time_s - wait_s, event.time_s + 4 * wait_s))
                points = self._points(*span_s, _CLOSE_UP_BINS)
            return self._trace(points)

    def readings(
        self, start_s: float, end_s: float, most: int = 1 << 16
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """For an Allan deviation: times, and the open-loop readings and the drives as (modes, times).

        Beyond `most` samples, or those kept, they are means over equal numbers of samples.
        """
        with self._lock:
            _, _, rows = self._pyramid.select(start_s, end_s, most)
            readings_hz, drives_hz = np.split(rows[:, -2 * self._modes :].T.copy(), 2)
            return rows[:, _TIME].copy(), readings_hz, drives_hz

    def _rows(self, block: Block, update: Update, modes: Sequence[Mode], setpoint_deg: float) -> Rows:
        columns = np.full((self._width, len(block)), np.nan)
        columns[_TIME], columns[_STATISTIC] = block.time_s, update.statistic
        estimate, sigma, truth, phase, reading, drive = np.split(columns[_COMMON:], _CURVES)
        estimate[:], sigma[:] = update.frequency_hz, update.sigma_hz
        if block.true_hz is not None:
            truth[:] = block.true_hz
        if block.kind == "frequency":
            reading[:] = block.signal
            return columns.T
        drive[:] = block.drive_hz
        for n, mode in enumerate(modes):
            envelope = mode.normalise(block.signal[n])
            phase_rad = np.angle(envelope)
            phase[n] = np.degrees(phase_rad) - setpoint_deg
            if isinstance(mode, DrivenMode) and mode.calibration == "none":
                continue  # its Q and phase are placeholders, so the phase means no frequency yet
            reading[n] = drive[n] + mode.linewidth_hz / 2 * np.tan(
                phase_rad.clip(-_STEEPEST_RAD, _STEEPEST_RAD)
            )
            if mode.pull_hz:
                reading[n] -= mode.pull_hz * (np.abs(envelope) ** 2 - 1)
        return columns.T

    def _keep_close_ups(self, now_s: float) -> None:
        for id_ in [id_ for id_, (_, end_s) in self._awaited.items() if end_s <= now_s]:
            self._close_ups[id_] = points = self._points(*self._awaited.pop(id_), _CLOSE_UP_BINS)
            while len(self._close_ups) > _CLOSE_UP_BYTES / max(points.nbytes, 1):
                del self._close_ups[next(iter(self._close_ups))]

    def _points(self, start_s: float, end_s: float, bins: int) -> Rows:
        """A copy of the rows to draw."""
        level, first, rows = self._pyramid.select(start_s, end_s, 2 * bins)
        if level:
            # Merged bins keep their place in the stream, or a scrolling plot would shimmer.
            merge = math.ceil(len(rows) / bins)
            merged = np.fmin.reduceat(rows, np.r_[0, merge - first % merge : len(rows) : merge])
            tail = self._pyramid.tail(level)
            if len(tail) and tail[0, _TIME] <= end_s:
                merged = np.vstack([merged, np.fmin.reduce(tail)])
            low, high = merged[:, : self._width], -merged[:, self._width : 2 * self._width]
            sigmas = slice(_COMMON + self._modes, _COMMON + 2 * self._modes)
            low[:, sigmas], low[:, _GAP] = high[:, sigmas], high[:, _GAP]
            points = np.stack([low, high], axis=1).reshape(-1, self._width)
        else:
            points = rows
        # A blank row goes into each gap that is wider than a bin. A bin knows its longest gap but not where
        # that lies, so it is the step between points that is long enough to hold it.
        gaps_s, steps_s = points[1:, _GAP], np.diff(points[:, _TIME])
        breaks = 1 + np.flatnonzero((gaps_s > max(end_s - start_s, 0) / bins) & (steps_s >= gaps_s))
        if not breaks.size:
            return points.copy()
        blanks = np.full((len(breaks), self._width), np.nan)
        blanks[:, _TIME] = points[breaks, _TIME] - steps_s[breaks - 1] / 2
        return np.insert(points, breaks, blanks, axis=0)

    def _trace(self, points: Rows) -> Trace:
        columns = np.ascontiguousarray(points.T)
        return Trace(columns[_TIME], columns[_STATISTIC], *np.split(columns[_COMMON:], _CURVES))


def _close_up_span(event: Event, modes: Sequence[Mode], sample_rate_hz: float) -> tuple[float, float]:
    response_s = max((mode.tau_s + mode.order * mode.tc_s for mode in modes), default=0.0)
    floor_s = min(30 * response_s, max(2 * response_s, 1000 / sample_rate_hz))
    after_s = max(6 * (event.detected_at_s - event.time_s), floor_s, 50 / sample_rate_hz)
    return event.time_s - after_s / 4, event.time_s + after_s
