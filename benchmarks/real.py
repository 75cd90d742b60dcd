"""Devices with the faults of real ones, and only a sweep's values given: python -m benchmarks.real"""

import math
from functools import reduce
from operator import add

import numpy as np

from akfcore import Detector
from app.cli.output import print_table
from benchmarks.devices import BLANKS, DEVICES, Device, Result, judge
from benchmarks.peers import pelt, two_windows
from benchmarks.trials import track

_SEEDS, _BLANK_SEEDS = 3, 40
_FALSE_ALARMS_PER_HOUR = 0.36


def reachable_hz(device: Device) -> float:
    """The least rms error of the first mode for evenly spaced jumps with known onsets, under its true noise.

    It leaves out lines, the pull and noise that changes. For jumps T apart the variance is the mean over
    |f| < 1/2T of T / Σ 1 / (ω²·S), summed over f and its aliases.
    """
    mode, logger, interval_s = device.config(0).modes[0], device.logger, 1 / device.rate_hz
    spacing = round(device.spacing)
    cycles = (np.arange(spacing) + (np.arange(200)[:, None] + 0.5) / 200) / spacing - 0.5
    s = 2j * math.pi * np.abs(cycles) / interval_s
    step = (2 * np.sin(math.pi * cycles) / interval_s) ** 2
    density = (mode.flicker * mode.f0_hz) ** 2 * math.tau / (4 * math.log(2) * np.abs(s))
    white = mode.s_th_per_hz * mode.f0_hz**2
    if logger is None:
        density += white * (1 + mode.kd**2 * np.abs(1 + s * mode.q / (math.pi * mode.f0_hz)) ** 2)
    else:
        loop = s / (math.tau * (logger.bandwidth_hz or math.inf))
        poles = 1 + loop if logger.damping is None else 1 + 2 * logger.damping * loop + loop**2
        after = logger.reading_noise_hz**2 + logger.counter_noise_hz**2 * step * interval_s**2 / 2
        density += white + after * interval_s * np.abs(poles) ** 2
    return math.sqrt(np.mean(spacing * interval_s / np.sum(1 / (step * density), axis=1)))


def _figures(result: Result) -> tuple[str, ...]:
    return f"{result.found:.1%}", f"{result.false_share:.1%}", f"{result.error_hz:.3g}"


def main() -> None:
    ours, peers = [], []
    for name, device in DEVICES.items():
        result = reduce(add, (device.run(seed) for seed in range(_SEEDS)))
        ours.append(
            (
                name,
                str(result.due),
                *_figures(result),
                f"{reachable_hz(device):.3g}",
                f"{result.coverage:.1%}",
            )
        )
        if device.logger:
            runs = [device.simulate(seed) for seed in range(_SEEDS)]
            plain = [
                reduce(
                    add, (judge(peer(block, device.response), truth, device.apart_s) for block, truth in runs)
                )
                for peer in (two_windows, pelt)
            ]
            peers.append((name, *(figure for each in plain for figure in _figures(each))))
    print_table(["Device", "Due", "Found", "False", "Error (Hz)", "Reachable", "95% holds"], ours)
    print_table(["Log", "Two windows: found", "false", "error", "ruptures: found", "false", "error"], peers)

    rows, detector = [], Detector(false_alarms_per_hour=_FALSE_ALARMS_PER_HOUR)
    for name, device in BLANKS.items():
        hours = device.samples / device.rate_hz / 3600
        blanks = (device.simulate(seed, blank=True)[0] for seed in range(_BLANK_SEEDS))
        events = sum(len(track(device.tracker(block, detector), block)[1]) for block in blanks)
        rows.append((name, str(events), f"{_FALSE_ALARMS_PER_HOUR * hours * _BLANK_SEEDS:.0f}"))
    print_table(["Blank", "False alarms", "Due"], rows)


if __name__ == "__main__":
    main()
