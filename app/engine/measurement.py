"""Learning the calibration or the noise from the stream."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.tracking import calibrate_from_start, learn_noise
from app.pipeline import Setup
from app.settings import DrivenMode, Settings

_NOISE = ("s_th_per_hz", "kd", "wander_hz2_per_s")
_MOST_SAMPLES = 1_000_000
_T = TypeVar("_T")


def run_task(task: Callable[[], _T], *, background: bool) -> Future[_T]:
    """A background task does not keep the program from ending."""
    future: Future[_T] = Future()

    def work() -> None:
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)

    if background:
        threading.Thread(target=work, name="engine task", daemon=True).start()
    else:
        work()
    return future


class Measurement:
    """Collects undisturbed samples, and learns what the settings leave blank, or if `asked` all the noise."""

    def __init__(self, setup: Setup, *, asked: bool = False, seconds: float | None = None) -> None:
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"The noise cannot be measured for {seconds} s: give a positive time.")
        self.asked = asked
        self.done: Future[None] = Future()
        self._setup, self._seconds = setup, seconds
        self.restart()

    @property
    def progress(self) -> float:
        return min(self._samples / self._needed, 1.0)

    def follow(self, setup: Setup) -> None:
        """Begin again if the signal, or what it is taken to mean, has changed."""
        old, self._setup = self._setup, setup
        if not setup.tracking or setup.settings.modes != old.settings.modes:
            self.restart()

    def restart(self) -> None:
        self._blocks: list[Block] = []
        self._samples = 0
        self._job: Future[list[dict[str, Any]]] | None = None
        modes, rate_hz = self._setup.settings.modes, self._setup.sample_rate_hz
        if self.asked or not all(mode.noise_known for mode in modes):
            slowest_s = max(30 * mode.tau_s + 300 * mode.order * mode.tc_s for mode in modes)
            seconds = self._seconds or max(2.0, slowest_s, 1000 / rate_hz)
        else:
            seconds = max(0.1, 50 / rate_hz)
        self._needed = min(math.ceil(seconds * rate_hz), _MOST_SAMPLES)

    def add(self, block: Block, *, background: bool) -> bool:
        """Take in a block, and say whether the result is ready."""
        if self._job is None:
            self._blocks.append(block)
            self._samples += len(block)
            if self._samples >= self._needed:
                self._job = run_task(self._learner(), background=background)
        return self._job is not None and self._job.done()

    def apply(self, settings: Settings) -> Settings:
        """The settings with the result in them, from the samples so far if the time is not yet up."""
        learnt = self._job.result() if self._job else self._learner()()
        for index, values in enumerate(learnt):
            settings = settings.with_mode(index, **values)
        return settings

    def _learner(self) -> Callable[[], list[dict[str, Any]]]:
        setup, blocks, asked = self._setup, self._blocks, self.asked

        def learn() -> list[dict[str, Any]]:
            if not blocks:
                raise InputError("There were no usable samples.")
            block, before = Block.join(blocks), setup.settings.modes
            modes = [_calibrated(block, n, mode, setup.sample_rate_hz) for n, mode in enumerate(before)]
            modes = [mode.replace(**dict.fromkeys(_NOISE)) for mode in modes] if asked else modes
            after = learn_noise(block, modes, setup.sample_rate_hz, setup.settings.detector)
            return [
                {
                    name: value
                    for name, value in (dict(mode) | dict(new)).items()
                    if value != getattr(old, name)
                }
                for old, mode, new in zip(before, modes, after, strict=True)
            ]

        return learn


def _calibrated(block: Block, index: int, mode: DrivenMode, sample_rate_hz: float) -> DrivenMode:
    if mode.calibration != "start":
        return mode
    own = Block(block.time_s, block.signal[index], block.drive_hz[index], overload=block.overload[index])
    (found,) = calibrate_from_start(own, [mode], sample_rate_hz, phase=mode.phase0_deg == 0, amplitude=True)
    return mode.replace(amplitude_v=found.amplitude_v, phase0_deg=found.phase0_deg, calibration="given")
