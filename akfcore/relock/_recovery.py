"""Taking over from the tracker when the resonance leaves the drive, and handing back to it.

| Stage | Waits for | Then |
|---|---|---|
| tracking | a frame that is far | finds the onset: suspect |
| suspect | a window of samples | reads the resonance: found, lost, or tracking if nothing was wrong |
| found | the drives to arrive, or a frame that is near | checking |
| checking | a window of samples | reads again: tracking if it is near, else found or lost |
| lost | a frame that is near, or the next try | checking; or reads again: found or lost |

Every decision falls at a sample that the data fix. Nothing here moves a drive: `targets_hz` and `is_lost`
only tell whoever steers.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.mode import Mode
from akfcore.relock._envelope import Real
from akfcore.relock._landings import DIFFERENT_SIGMAS, Known, Landings
from akfcore.relock._reader import LONGEST_WINDOWS, Reader
from akfcore.relock._reading import Reading
from akfcore.relock._watch import LATENCY_FRAMES, Frames, Watch
from akfcore.results import Event, Update

Stage = Literal["tracking", "suspect", "found", "checking", "lost"]

_ARRIVED_LINEWIDTHS = 2.5  # the largest phase setpoint puts the drive 1.9 linewidths from the resonance
_MOST_HINTS = 4  # a move on each at least halves the distance, unless the signal is not the resonator's
# A drive that comes no closer than this in this time is not going to follow.
_LEAST_PROGRESS_LINEWIDTHS, _DRIVE_PATIENCE_S = 0.1, 2.0
_RETRY_WINDOWS = (1, 3, LONGEST_WINDOWS)  # a short one for a second beat, and longer ones for a weak signal
_RETRY_S = 0.5  # between readings of a lost resonance, which keeps their cost to a few per cent


@dataclass(frozen=True)
class Verdict:
    """`events` count from 1. If `tracker_ends_s` is given, the tracker is wrong from that time on."""

    events: Sequence[Event] = ()
    tracker_ends_s: float | None = None


@dataclass(frozen=True)
class _Departure:
    """A landing whose size is not yet known. A `hint` is a reading that is not good to a linewidth."""

    onset_s: float
    flags: tuple[str, ...]
    home_hz: Real
    hint: Known | None = None
    hints: int = 0
    failures: int = 0

    @property
    def given_up(self) -> bool:
        """Whether readings of every length have failed."""
        return self.failures > len(_RETRY_WINDOWS)

    @property
    def windows(self) -> int:
        """For the next try."""
        return _RETRY_WINDOWS[(self.failures - 1) % len(_RETRY_WINDOWS)]


class Recovery:
    """Give each block to `parts`, and each of those, with its estimates, to `add`.

    `steered` says that a loop is closed. If it is not, the tracker goes on from wherever the drive is.
    `near` says for each mode whether the latest frame had its resonance near the drive.
    """

    def __init__(self, modes: Sequence[Mode], sample_rate_hz: float) -> None:
        self.stage: Stage = "tracking"
        self.steered = False
        self.targets_hz: tuple[float | None, ...] = (None,) * len(modes)
        self.near = np.zeros(len(modes), bool)
        self._modes, self._rate_hz = modes, sample_rate_hz
        self._linewidths_hz = np.array([mode.linewidth_hz for mode in modes])
        self._arrived_hz = _ARRIVED_LINEWIDTHS * self._linewidths_hz
        self._watch = Watch(modes, sample_rate_hz)
        self._reader = Reader(modes, sample_rate_hz, self._watch.length)
        self._recent, self._window = self._reader.recent, self._reader.window
        self._landings = Landings(modes)
        self._departure: _Departure | None = None
        self._far = False  # by the latest frame that was clear
        self._armed = True  # a resonance that stays far is looked into only once
        self._decides = False  # the part that was handed out last ends with what the stage waits for
        self._due = self._read_from = self._resumed = self._tried = 0
        self._onset: int | None = None
        self._waiting_distances = np.zeros(len(modes))

    @property
    def tracks(self) -> bool:
        """Whether the tracker should get the next samples."""
        return self.stage in ("tracking", "suspect")

    @property
    def latency_s(self) -> float:
        """The longest that it takes to notice a far landing."""
        return LATENCY_FRAMES * self._watch.length / self._rate_hz

    @property
    def is_lost(self) -> bool:
        """Whether readings have failed at every length, and none has succeeded since."""
        return self.stage != "found" and self._departure is not None and self._departure.given_up

    def parts(self, block: Block) -> Iterator[Block]:
        """The block, cut wherever a decision falls."""
        frames, first = self._watch.add(block), self._recent.end
        while (done := self._recent.end - first) < len(block):
            rest = block[done:] if done else block
            decision = self._next_decision(rest, frames.between(self._recent.end, math.inf))
            end = int(min(decision, first + len(block)))
            self._note(frames.between(self._recent.end, end))
            self._decides = decision == end
            yield rest[: end - self._recent.end] if end < first + len(block) else rest

    def estimates(self, block: Block) -> Update:
        """For samples that the tracker does not get: the latest reading, as long as it holds."""
        frequency_hz, sigma_hz = np.full((2, block.modes, len(block)), np.nan)
        if self._departure is None and (known := self._landings.known):
            frequency_hz[:], sigma_hz[:] = known.frequency_hz[:, None], known.sigma_hz[:, None]
        return Update(block.time_s, frequency_hz, sigma_hz, np.full(len(block), np.nan))

    def add(self, part: Block, update: Update) -> Verdict:
        self._recent.append(part, update)
        if not self._decides:
            return Verdict()
        decide = {
            "tracking": self._suspect,
            "suspect": self._take_over,
            "found": self._meet_drive,
            "checking": self._check,
            "lost": self._try_again,
        }
        return decide[self.stage]()

    def finish(self) -> Verdict:
        """Decide with the samples that there are."""
        verdict = self._take_over() if self.stage == "suspect" else Verdict()
        return replace(verdict, events=[*verdict.events, *self._resume("truncated")])

    def _next_decision(self, block: Block, frames: Frames) -> float:
        """The count of samples at which this stage next has something to decide."""
        if self.stage == "tracking":
            return frames.first(frames.far.any(axis=0) if self._armed else frames.near.all(axis=0))
        if self.stage not in ("lost", "found"):
            return self._due
        # A signal that seems near, and has just been read, waits for the next try.
        rested = frames.ends >= self._tried + LONGEST_WINDOWS * self._window
        decision = min(frames.first(frames.near.all(axis=0) & rested), self._due)
        if self.stage == "found" and (arrived := self._has_arrived(block)).any():
            return min(self._recent.end + int(arrived.argmax()) + 1, decision)
        return decision

    def _note(self, frames: Frames) -> None:
        if frames.ends.size:
            self.near = frames.near[:, -1]
            clear = np.flatnonzero(frames.far.any(axis=0) | frames.near.all(axis=0))
            if clear.size:
                self._far = bool(frames.far[:, clear[-1]].any())

    def _has_arrived(self, block: Block) -> NDArray[np.bool_]:
        """For each sample, whether it is usable and every drive is near its target."""
        there = np.abs(block.drive_hz.T - np.array(self.targets_hz, float)) < self._arrived_hz
        return np.asarray(np.all(there.T & np.isfinite(block.signal) & ~block.overload, axis=0))

    def _suspect(self) -> Verdict:
        self._armed = not self._armed
        if self._armed:
            return Verdict()
        start = max(self._recent.end - self._window - LATENCY_FRAMES * self._watch.length, self._resumed)
        self._landings.begin(
            self._known_at(start), self._reader.speed_hz_per_s(self._resumed + self._window, start)
        )
        self._place_onset()
        self._collect("suspect", self._recent.end if self._onset is None else self._onset + 1)
        return Verdict()

    def _place_onset(self) -> None:
        """Look for it after the time of the known resonance, and move that time up to it."""
        self._onset = self._reader.onset(self._landings.known)
        if self._onset is not None:
            # The filter delays the first sign of a landing, which the tracker may have felt already.
            delay = math.ceil(max(mode.order * mode.tc_s for mode in self._modes) * self._rate_hz)
            before = self._known_at(max(self._onset - delay - 1, self._resumed))
            self._landings.begin(before or self._landings.known, None)

    def _known_at(self, sample: int) -> Known | None:
        """The tracker's estimate, or the last reading while a tracker that has just resumed is less sure."""
        estimate, last = self._reader.estimate(sample), self._landings.known
        is_fresh = sample < self._resumed + self._window
        if last and is_fresh and not (estimate and np.all(estimate.sigma_hz < last.sigma_hz)):
            return replace(last, time_s=self._recent.time_s(sample))
        return estimate

    def _take_over(self) -> Verdict:
        if self._onset is None:
            self._place_onset()  # a slow beat may not have turned far enough at the first look
        before = self._landings.known
        self.stage = "tracking"
        # A tracker that has only drifted away from a fixed drive is doing as well as anything can.
        if not self._far or (self._onset is None and not self.steered):
            self._armed = not self._far
            return Verdict()
        readings = self._reader.read(self._read_from)
        if before is None and None in readings:
            return Verdict()  # there never was a resonance to lose
        ends_s = before.time_s if before else self._recent.time_s(self._resumed)
        return Verdict(self._act_on(readings), ends_s)

    def _meet_drive(self) -> Verdict:
        latest = self._recent.since(self._recent.end - 1)
        blind = not np.isfinite(latest.signal).all()  # as for many response times after a generator's move
        # An instrument's PLL goes to the resonance itself, which may be some way from a rough reading of it.
        if self._has_arrived(latest)[0] or self.near.all():
            self._onset = None
            self._collect("checking", self._recent.end - 1 + self._reader.ring_up)
        elif np.all(self._distances() > self._waiting_distances - _LEAST_PROGRESS_LINEWIDTHS) and not blind:
            return Verdict(self._resume())
        else:
            self._await_drive()
        return Verdict()

    def _check(self) -> Verdict:
        """Read again, after looking for a further landing since the last reading."""
        if self._onset is None and self._departure is None:
            self._onset = self._reader.onset(self._landings.known)
            if self._onset is not None and not self._reader.drive_jumped(self._onset):
                self._read_from = self._onset + 1
            if self._read_from + self._window > self._recent.end:
                self._collect("checking", self._read_from)
                return Verdict()
        # The frames must have had time to see the new drive, or what they say is about the old one.
        seen = self._read_from + LATENCY_FRAMES * self._watch.length
        if self._far and self._recent.end < seen:
            self._due = seen
            return Verdict()
        self._tried = self._recent.end
        return Verdict(self._act_on(self._reader.read(self._read_from)))

    def _try_again(self) -> Verdict:
        if self.near.all():
            self._collect("checking", self._recent.end)
            return Verdict()
        assert self._departure
        windows = self._departure.windows
        return Verdict(self._act_on(self._reader.read(self._recent.end - windows * self._window, windows)))

    def _act_on(self, readings: Sequence[Reading | None]) -> list[Event]:
        departure = self._departure = self._departure or self._new_departure()
        self.targets_hz = tuple(reading.frequency_hz if reading else None for reading in readings)
        known = Known.of(readings)
        if known is None:
            self._lose(replace(departure, failures=departure.failures + 1))
            return []
        is_hint = np.any(known.sigma_hz > self._linewidths_hz)
        if is_hint and self.steered and departure.hints >= _MOST_HINTS:
            self.targets_hz = (None,) * len(readings)
            self._lose(replace(departure, hints=0, failures=len(_RETRY_WINDOWS) + 1))
            return []
        if is_hint:
            self._departure = replace(departure, hint=departure.hint or known, hints=departure.hints + 1)
        events = [] if is_hint else self._measure(known)
        is_near = np.all(np.abs(known.frequency_hz - self._drives_hz()) < self._arrived_hz)
        if not self.steered or (self.stage == "checking" and is_near and not (self._far or is_hint)):
            return events + self._resume()
        self._await_drive()
        return events

    def _new_departure(self) -> _Departure:
        """For a landing that the present reading may show."""
        latest_s = self._recent.time_s(self._read_from if self._onset is None else self._onset)
        earliest_s = self._landings.known.time_s if self._landings.known else latest_s
        if self._onset is not None and self._reader.is_sharp(self._onset, earliest_s):
            return _Departure(latest_s, (), self._drives_hz())
        return _Departure((earliest_s + latest_s) / 2, ("gap",), self._drives_hz())

    def _measure(self, known: Known) -> list[Event]:
        assert self._departure
        departure, self._departure = self._departure, None
        flags, hint = departure.flags, departure.hint
        if hint and np.any(np.abs(known.frequency_hz - hint.frequency_hz) > DIFFERENT_SIGMAS * hint.sigma_hz):
            flags += ("gap",)
        if departure.failures:
            moved = np.any(np.abs(self._drives_hz() - departure.home_hz) > self._arrived_hz)
            flags += ("gap", "searched") if moved and departure.given_up else ("gap",)
        return self._landings.add(known, departure.onset_s, self._recent.time_s(self._recent.end - 1), flags)

    def _lose(self, departure: _Departure) -> None:
        self._departure = departure
        samples = departure.windows * self._window
        if departure.given_up:
            samples = max(samples, math.ceil(_RETRY_S * self._rate_hz))
        self.stage, self._due = "lost", self._recent.end + samples

    def _resume(self, *flags: str) -> list[Event]:
        """If the drive never went to a hint, the hint is all that will be known of that landing."""
        departure = self._departure
        events = (
            self._measure(departure.hint) if departure and departure.hint and not departure.failures else []
        )
        self.stage, self._armed, self._resumed = "tracking", not self._far, self._recent.end
        self.targets_hz, self._departure = (None,) * len(self._modes), None
        return events + self._landings.close(*flags)

    def _await_drive(self) -> None:
        self._waiting_distances = self._distances()
        self.stage, self._tried = "found", self._recent.end
        self._due = self._recent.end + math.ceil(_DRIVE_PATIENCE_S * self._rate_hz) + self._window

    def _collect(self, stage: Stage, start: int) -> None:
        """Wait until there is a window of samples from `start` on."""
        self.stage, self._read_from = stage, start
        self._due = max(start + self._window, self._recent.end + 1)

    def _distances(self) -> Real:
        """From each drive to its target, in linewidths."""
        return np.abs(np.array(self.targets_hz, float) - self._drives_hz()) / self._linewidths_hz

    def _drives_hz(self) -> Real:
        return self._recent.since(self._recent.end - 1).drive_hz[:, 0]
