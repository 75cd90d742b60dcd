"""One slow loop for each mode, connected to the instrument."""

import math

from akfcore.block import Block
from akfcore.loop import SlowLoop
from akfcore.results import Update
from app.engine.link import Link
from app.pipeline import Pipeline
from app.settings import Settings

_FARTHEST_LINEWIDTHS = 3
_WARNINGS = {
    "no lock": "has no lock: its signal does not fit the calibrated resonance, so its drive is held "
    "and nothing is tracked. Check the cables and the drive frequency, or sweep again.",
    "overload": "is overloaded, so its drive is held. Raise the input range or lower the drive.",
    "no data": "has readings that are not numbers, so its drive is held.",
    "at limit": "has reached a frequency limit, and its drive goes no further.",
}


class Steering:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._loops: dict[int, SlowLoop] = {}
        self._drives_hz: dict[int, float] = {}
        self._found: set[int] = set()

    @property
    def lost(self) -> bool:
        return any(loop.hold == "no lock" for loop in self._loops.values())

    def reset(self) -> None:
        """After a pause: go on from the drives as they are, with no bump."""
        self._loops.clear()

    def approach(self, settings: Settings) -> bool:
        """Bring to f0 each drive that is far from it and has yet to lock. Say whether any was moved."""
        far = [
            (index, mode.f0_hz)
            for index, (mode, channel) in enumerate(
                zip(settings.modes, self._link.state.channels, strict=True)
            )
            if settings.loop.law != "off" and mode.calibration != "none" and mode.drive_hz is None
            if channel.steerable and index not in self._found
            if index not in self._loops or self._loops[index].hold == "no lock"
            if abs(channel.frequency_hz - mode.f0_hz) > _FARTHEST_LINEWIDTHS * mode.linewidth_hz
        ]
        for index, f0_hz in far:
            self._link.set_frequency(index, f0_hz)
        return bool(far)

    def step(self, block: Block, update: Update, pipeline: Pipeline) -> None:
        settings = pipeline.setup.settings
        for index, (mode, channel) in enumerate(zip(settings.modes, self._link.state.channels, strict=True)):
            if mode.calibration != "given" or block.kind != "iq":
                self._loops.pop(index, None)
                continue
            if index not in self._loops or channel.frequency_hz != self._drives_hz[index]:
                self._loops[index], self._drives_hz[index] = (
                    SlowLoop(channel.frequency_hz),
                    channel.frequency_hz,
                )
            loop, estimate_hz = self._loops[index], None
            if pipeline.active and pipeline.tracker:
                estimate_hz = math.nan if pipeline.tracker.deciding else float(update.frequency_hz[index, -1])
            request_hz = loop.step(
                block,
                index,
                mode,
                settings.loop if channel.steerable else settings.loop.replace(law="off"),
                limits_hz=mode.range_hz,
                resolution_hz=channel.frequency_step_hz,
                estimate_hz=estimate_hz,
            )
            if request_hz is not None:
                self._drives_hz[index] = self._link.set_frequency(index, request_hz)
                loop.wrote(self._drives_hz[index])
                self._found.add(index)

    def states(self, settings: Settings, pause: str | None) -> tuple[str, ...]:
        """What each loop is doing, given the reason if all are paused."""
        if settings.loop.law == "off" or self._link.known is None:
            return ("off" if settings.loop.law == "off" else "stopped",) * len(settings.modes)
        states = []
        for index, channel in enumerate(self._link.state.channels):
            own: str = (self._loops[index].hold or "locked") if index in self._loops else "settling"
            if settings.modes[index].calibration != "given":
                own = "not calibrated"
            states.append(pause or own if channel.steerable else "not steerable")
        return tuple(states)

    def warnings(self) -> list[str]:
        return [
            f"Mode {index + 1} {_WARNINGS[loop.hold]}" for index, loop in self._loops.items() if loop.hold
        ]
