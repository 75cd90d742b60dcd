"""Each mode's drive: held on its resonance by the slow loop, and taken back there after a far landing."""

import math

import numpy as np

from akfcore.block import Block
from akfcore.loop import WEAKEST, Loop, SlowLoop, drive_for, fastest_bandwidth_hz
from akfcore.relock import Recovery, Search
from akfcore.results import Update
from app.engine.journal import Journal
from app.engine.link import Link
from app.pipeline import Pipeline
from app.quantity import format_quantity
from app.settings import DrivenMode, Settings

_FARTHEST_LINEWIDTHS = 3
_NEAR_ENOUGH_LINEWIDTHS = 0.5  # to read a resonance that has been found again, with 70% of the signal
_BLOCK_S = 0.01, 0.05
_WARNINGS = {
    "no lock": "has no lock: its signal does not fit the calibrated resonance, so its drive is held "
    "and nothing is tracked. Check the cables and the drive frequency, or sweep again.",
    "overload": "is overloaded, so its drive is held. Raise the input range or lower the drive.",
    "no data": "has readings that are not numbers, so its drive is held.",
    "at limit": "has reached a frequency limit, and its drive goes no further.",
    "searching": "has lost its resonance, and its drive searches for it within the limits.",
    "no limits": "has lost its resonance. With no frequency limits set, the drive is held and does not "
    "search for it. Set its lowest and highest drive, or sweep.",
    "not found": "has lost its resonance, and a search within the limits did not find it. The drive is "
    "back where it was, and will search again. Check the cables and the device, or widen the limits.",
}


def block_s(settings: Settings) -> float:
    """How much signal is read between two moves of the drives."""
    response_s = min(mode.tau_s for mode in settings.modes)
    return min(max(response_s / 20, _BLOCK_S[0]), _BLOCK_S[1])


class Steering:
    def __init__(self, link: Link, journal: Journal, modes: int) -> None:
        self._link = link
        self._patience_s = 0.0
        self._drives = [_Drive(link, journal, index) for index in range(modes)]

    @property
    def lost(self) -> bool:
        """Whether a slow loop has no lock. After a far landing, the pipeline judges that for itself."""
        return any(self._link.time_s >= drive.lost_since_s + self._patience_s for drive in self._drives)

    def reset(self) -> None:
        """After a pause: go on from the drives as they are, with no bump."""
        for drive in self._drives:
            drive.rest()

    def approach(self, settings: Settings) -> bool:
        """Bring to f0 each drive that is far from it and has yet to lock. Say whether any was moved."""
        far = [
            (drive.index, mode.f0_hz)
            for drive, mode, channel in zip(
                self._drives, settings.modes, self._link.state.channels, strict=True
            )
            if settings.loop.law != "off" and mode.calibration != "none" and mode.drive_hz is None
            if channel.steerable and not drive.has_steered
            if drive.loop is None or drive.loop.hold == "no lock"
            if abs(channel.frequency_hz - mode.f0_hz) > _FARTHEST_LINEWIDTHS * mode.linewidth_hz
        ]
        for index, f0_hz in far:
            self._link.set_frequency(index, f0_hz)
        return bool(far)

    def step(self, block: Block, update: Update, pipeline: Pipeline) -> None:
        settings = pipeline.setup.settings
        recovery = pipeline.recovery if pipeline.active else None
        # A loss of lock pauses the pipeline, which must first have had its chance to measure the landing.
        self._patience_s = recovery.latency_s if recovery else 0.0
        for drive, mode, channel in zip(self._drives, settings.modes, self._link.state.channels, strict=True):
            law = settings.loop if channel.steerable else settings.loop.replace(law="off")
            if mode.calibration != "given" or block.kind != "iq":
                drive.rest()
            elif recovery and not recovery.tracks:
                drive.recover(block, mode, law, recovery, self._others_hz(drive))
            elif recovery and recovery.stage == "suspect":
                drive.hold()
            elif not self._link.blanked:
                estimate_hz = None
                if pipeline.active and pipeline.tracker:
                    deciding = pipeline.tracker.deciding
                    estimate_hz = math.nan if deciding else float(update.frequency_hz[drive.index, -1])
                drive.steer(block, mode, law, estimate_hz, self._others_hz(drive))

    def states(self, settings: Settings, pause: str | None) -> tuple[str, ...]:
        """What each loop is doing, given the reason if all are paused."""
        if self._link.known is None:
            return ("off" if settings.loop.law == "off" else "stopped",) * len(settings.modes)
        states = []
        for drive, mode, channel in zip(self._drives, settings.modes, self._link.state.channels, strict=True):
            if channel.reference == "pll":
                states.append("instrument's PLL")
            elif settings.loop.law == "off":
                states.append("off")
            elif not channel.steerable:
                states.append("not steerable")
            elif mode.calibration != "given":
                states.append(pause or "not calibrated")
            else:
                states.append(
                    pause or ("no lock" if drive.state in ("no limits", "not found") else drive.state)
                )
        return tuple(states)

    def warnings(self, settings: Settings) -> list[str]:
        warnings = [
            f"Mode {drive.index + 1} {_WARNINGS[drive.state]}"
            for drive in self._drives
            if drive.state in _WARNINGS and not 0 <= self._link.time_s - drive.lost_since_s < self._patience_s
        ]
        if settings.loop.law != "off" and settings.loop.bandwidth_hz:
            interval_s = max(block_s(settings), 1 / self._link.state.sample_rate_hz)
            fastest_hz = min(fastest_bandwidth_hz(mode, interval_s) for mode in settings.modes)
            if settings.loop.bandwidth_hz > fastest_hz:
                warnings.append(
                    f"A loop bandwidth above {format_quantity(fastest_hz, 'Hz', 2)} has no effect: the rate "
                    "of updates and the demodulator's delay allow no more."
                )
        return warnings

    def _others_hz(self, drive: "_Drive") -> list[float]:
        channels = self._link.state.channels
        return [channel.frequency_hz for index, channel in enumerate(channels) if index != drive.index]


class _Drive:
    """One mode's drive. `state` is "locked", "settling", "relocking", or a key of `_WARNINGS`."""

    def __init__(self, link: Link, journal: Journal, index: int) -> None:
        self.index = index
        self.state = "settling"
        self.loop: SlowLoop | None = None
        self.has_steered = False
        self.lost_since_s = math.inf
        self._link, self._journal = link, journal
        self._search: Search | None = None
        self._left_at_hz = self._home_hz = self._asked_hz = math.nan
        self._recovering = False

    def rest(self) -> None:
        """A search is kept, so that it goes on after the pause."""
        self.loop, self.state, self._recovering = None, "settling", False
        self.lost_since_s = math.inf

    def hold(self) -> None:
        """While the pipeline judges whether the resonance has left."""
        if self.state == "no lock":
            self.state = "relocking"
        self.lost_since_s = math.inf

    def steer(
        self, block: Block, mode: DrivenMode, law: Loop, estimate_hz: float | None, others_hz: list[float]
    ) -> None:
        """One step of the slow loop, and a search if that has no lock for want of a signal."""
        self._notice_other_moves()
        if self._recovering:
            self._recovering = False
            self._end_search()
            return  # This block may begin before the drive arrived, and its mean would send the loop astray.
        if self.loop is None:
            self.loop = SlowLoop(self._left_at_hz, lost=self._search is not None)
        request_hz = self.loop.step(
            block,
            self.index,
            mode,
            law,
            limits_hz=mode.range_hz,
            resolution_hz=self._link.least_move_hz(self.index),
            estimate_hz=estimate_hz,
            few_moves=self._link.state.channels[self.index].moves_cost_samples,
        )
        self.state = self.loop.hold or "locked"
        lost = self.loop.hold == "no lock"
        self.lost_since_s = min(self.lost_since_s, self._link.time_s) if lost else math.inf
        if lost:
            signal = float(np.abs(mode.normalise(block.signal[self.index].mean())))
            if self._go_on_searching(block, mode, law, others_hz, promising=signal > WEAKEST):
                self.loop = SlowLoop(self._left_at_hz, lost=True)
        elif self.loop.hold is None:
            self._end_search()
        if request_hz is not None:
            self._write(request_hz)
            self.loop.wrote(self._left_at_hz)
            self._home_hz, self.has_steered = self._left_at_hz, True

    def recover(
        self, block: Block, mode: DrivenMode, law: Loop, recovery: Recovery, others_hz: list[float]
    ) -> None:
        """Go where the pipeline has read the resonance, or else search for it."""
        self._notice_other_moves()
        self.loop, self._recovering, self.lost_since_s = None, True, math.inf
        target_hz, near = recovery.targets_hz[self.index], bool(recovery.near[self.index])
        self.state = "no lock" if recovery.is_lost else "relocking"
        if law.law == "off":
            return
        if target_hz is not None:
            wanted_hz = drive_for(target_hz, mode, law)
            near_enough = abs(wanted_hz - self._left_at_hz) < _NEAR_ENOUGH_LINEWIDTHS * mode.linewidth_hz
            if not (near_enough and self._link.state.channels[self.index].moves_cost_samples):
                self._move_towards(wanted_hz, block, mode, law)
        elif recovery.is_lost and (not near or recovery.near.all()):
            # A mode that has a signal waits for the others, unless all have one and its own fits nothing.
            self._go_on_searching(block, mode, law, others_hz, promising=near)

    def _go_on_searching(
        self, block: Block, mode: DrivenMode, law: Loop, others_hz: list[float], *, promising: bool
    ) -> bool:
        """Say whether the drive was moved. A strong signal that does not fit is no reason to begin."""
        if law.law == "off" or (promising and self._search is None):
            return False
        if self._search is None or self._search.limits_hz != mode.range_hz:
            self._search = Search(mode, self._home_hz, mode.range_hz, self._link.state.sample_rate_hz)
        search = self._search
        search.step(block, self.index, promising=promising, taken_hz=others_hz)
        if mode.frequency_min_hz is None and mode.frequency_max_hz is None:
            self.state = "no limits"
        elif search.passes:
            self.state = "not found" if search.resting else "searching"
        return self._move_towards(search.wanted_hz, block, mode, law)

    def _end_search(self) -> None:
        if self._search and self._search.passes:
            self._journal.say(
                "warning",
                f"Mode {self.index + 1} has a signal again, at {self._left_at_hz:.10g} Hz, after a "
                f"search from {self._home_hz:.10g} Hz. Landings in between could not be told apart.",
            )
        self._search, self._home_hz, self._asked_hz = None, self._left_at_hz, math.nan

    def _move_towards(self, wanted_hz: float, block: Block, mode: DrivenMode, law: Loop) -> bool:
        """Within the limits and the slew limit. Say whether the drive was moved."""
        low_hz, high_hz = mode.range_hz
        move_hz = min(max(wanted_hz, low_hz), high_hz) - self._left_at_hz
        if wanted_hz == self._asked_hz or not move_hz:
            return False
        if law.slew_hz_per_s:
            block_s = len(block) / self._link.state.sample_rate_hz
            most_hz = max(law.slew_hz_per_s * block_s, self._link.least_move_hz(self.index))
            if abs(move_hz) > most_hz:
                self._write(min(max(self._left_at_hz + math.copysign(most_hz, move_hz), low_hz), high_hz))
                return True
        self._write(min(max(wanted_hz, low_hz), high_hz))
        self._asked_hz = wanted_hz
        return True

    def _write(self, frequency_hz: float) -> None:
        self._left_at_hz = self._link.set_frequency(self.index, frequency_hz)

    def _notice_other_moves(self) -> None:
        """If something else has moved the drive, start again from there."""
        now_hz = self._link.state.channels[self.index].frequency_hz
        if not math.isclose(now_hz, self._left_at_hz, rel_tol=1e-12):
            self.loop, self._search = None, None
            self._left_at_hz = self._home_hz = now_hz
