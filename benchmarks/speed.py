"""Samples a second on one core, beside filterpy's bare two-state filter: python -m benchmarks.speed"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter

from akfcore import Block, Detector, Mode, Tracker
from akfcore.tracking import warm_up
from app.cli.output import print_table
from benchmarks.devices import DEVICES
from benchmarks.trials import Rig

BEAM = Rig()
_SAMPLES, _BLOCK, _ROUNDS = 1_000_000, 50_000, 7
_FLICKER = 1e-7


def _signal(rig: Rig, landings_per_s: float, flicker: float = 0.0) -> Block:
    simulated = rig.simulate(seed=1, flicker=flicker)
    for index in range(int(_SAMPLES * rig.interval_s * landings_per_s)):
        simulated.land([30 * (-1) ** index], (index + 0.5) / landings_per_s)
    return simulated.advance(_SAMPLES)


def _ours(block: Block, modes: Sequence[Mode], detector: Detector) -> Callable[[], float]:
    """The whole estimator, from volts to estimates and events."""
    # Each mode gets the same landings, but noise from another second of the run.
    shifted = [np.roll(block.signal[0], 2 * _BLOCK * mode) for mode in range(len(modes))]
    every_mode = Block(block.time_s, shifted, block.drive_hz[0])
    blocks = [every_mode[start : start + _BLOCK] for start in range(0, len(block), _BLOCK)]

    def rate_hz() -> float:
        tracker = Tracker(modes, 1 / BEAM.interval_s, detector)
        start_s = time.perf_counter()
        for each in blocks:
            tracker.process(each)
        return len(block) / (time.perf_counter() - start_s)

    return rate_hz


def _whole_command(folder: Path) -> Callable[[], float]:
    """A PLL's log with a flicker floor and 500 landings, whose response and noise must be learnt."""
    device = replace(DEVICES["first-order PLL, flicker"], samples=_SAMPLES, spacing=_SAMPLES / 500)
    log, path = device.simulate(seed=1)[0], folder / "log.npz"
    np.savez(path, time_s=log.time_s, frequency_hz_1=log.signal[0], frequency_hz_2=log.signal[1])
    command = [sys.executable, "-m", "app", "analyze", str(path), "--json"]
    # An installed copy has its bytecode.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

    def rate_hz() -> float:
        start_s = time.perf_counter()
        subprocess.run(command, capture_output=True, check=True, env=environment)
        return _SAMPLES / (time.perf_counter() - start_s)

    return rate_hz


def _filterpy_rate_hz() -> float:
    peer, samples = KalmanFilter(dim_x=2, dim_z=1), 10_000
    peer.F[1], peer.H[0] = (0.06, 0.94), (0, 1)
    start_s = time.perf_counter()
    for _ in range(samples):
        peer.predict()
        peer.update(0.1)
    return samples / (time.perf_counter() - start_s)


def _memory_mb(blocks: int) -> float:
    simulated = BEAM.simulate(seed=1)
    tracemalloc.start()
    tracker = Tracker([BEAM.mode], 1 / BEAM.interval_s)
    for index in range(blocks):
        simulated.land([30 * (-1) ** index])
        tracker.process(simulated.advance(_BLOCK))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _compare(folder: Path) -> None:
    floored = BEAM.mode.replace(flicker=_FLICKER)
    block, lockin, order_8 = _signal(BEAM, 1), Detector(), Rig(order=8)
    cases = {
        "filterpy, two states, no detector": _filterpy_rate_hz,
        "paper": _ours(block, [BEAM.mode], Detector(model="paper")),
        "lockin, order 3": _ours(block, [BEAM.mode], lockin),
        "lockin, with a flicker floor": _ours(_signal(BEAM, 1, _FLICKER), [floored], lockin),
        "lockin, two modes": _ours(block, [BEAM.mode] * 2, lockin),
        "lockin, order 8": _ours(_signal(order_8, 1), [order_8.mode], lockin),
        "lockin, look-back 2^7 samples": _ours(
            block, [BEAM.mode], Detector(look_back_s=127 * BEAM.interval_s)
        ),
        "lockin, look-back 2^20 samples": _ours(
            block, [BEAM.mode], Detector(look_back_s=1e6 * BEAM.interval_s)
        ),
        "lockin, a landing every 1000 samples": _ours(_signal(BEAM, 50), [BEAM.mode], lockin),
        "the same, with a flicker floor": _ours(_signal(BEAM, 50, _FLICKER), [floored], lockin),
        "nemscope analyze, a two-mode log, from start to exit": _whole_command(folder),
    }
    # Taking turns, and the best of each, keeps other work on the machine out of the ratios.
    rounds = [[case() for case in cases.values()] for _ in range(_ROUNDS)]
    rates_hz = [max(column) for column in zip(*rounds, strict=True)]
    print_table(
        ["Case", "MSa/s", "× filterpy"],
        [
            (name, f"{rate_hz / 1e6:.3g}", f"{rate_hz / rates_hz[0]:.3g}")
            for name, rate_hz in zip(cases, rates_hz, strict=True)
        ],
    )


def main() -> None:
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        _compare(Path(folder))
    print(f"Peak memory: {_memory_mb(20):.1f} MB over 1e6 samples, {_memory_mb(400):.1f} MB over 2e7.")


if __name__ == "__main__":
    main()
