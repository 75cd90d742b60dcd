"""A long run of the engine: do memory and the cost of a frame's data stay flat, and the error bars honest?

python -m benchmarks.soak [--samples 1e9] [--events 10000]
"""

import argparse
import time

import numpy as np
import psutil

from akfcore.results import Event
from app.engine import Engine
from app.settings import load_preset
from drivers.simulator.particles import Landing

RATE_HZ = 200e3
STAGES = 10
MATCH_S = 1e-3


def watch(engine: Engine, seconds: float) -> None:
    """Ask for what the window would, and print a line for each tenth of the run."""
    print("  samples  events  memory (MB)  frame's data (ms)  95% band holds")
    revision = 0
    for end_s in np.linspace(0, seconds, STAGES + 1)[1:]:
        costs_s, held = [], []
        while (snapshot := engine.snapshot).running and snapshot.time_s < end_s:
            began = time.thread_time()
            revision, _ = engine.events.changes(revision)
            engine.history.view(0, snapshot.time_s)
            costs_s.append(time.thread_time() - began)
            recent = engine.history.view(snapshot.time_s - 0.005, snapshot.time_s)
            held += list((np.abs(recent.estimate_hz - recent.true_hz) < 1.96 * recent.sigma_hz)[0, -1:])
            time.sleep(0.03)
        print(
            f"{snapshot.samples:9.3g} {len(engine.events):7} {psutil.Process().memory_info().rss / 1e6:12.0f}"
            f" {1e3 * np.mean(costs_s):18.2f} {np.mean(held):9.1%} of {len(held)}",
            flush=True,
        )


def judge(events: list[Event], landings: list[Landing]) -> None:
    true_s = np.array([landing.time_s for landing in landings])
    found: set[int] = set()
    false, scores = 0, []
    for event in events:
        near = np.flatnonzero(np.abs(true_s - event.time_s) < MATCH_S)
        found.update(near[:1] if len(near) == 1 else near[~np.isin(near, list(found))][:1])
        false += not len(near)
        if len(near) == 1:
            scores.append((event.shift_hz[0] - landings[near[0]].shift_hz[0]) / event.sigma_hz[0])
    print(f"Found {len(found)} of {len(landings)} landings, with {false} false events.")
    print(
        f"Final sizes: z-scores of rms {np.sqrt(np.mean(np.square(scores))):.2f}, "
        f"{np.mean(np.abs(scores) < 1.96):.1%} within their 95% interval."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e9)
    parser.add_argument("--events", type=float, default=1e4)
    options = parser.parse_args()
    seconds = options.samples / RATE_HZ
    settings = load_preset("beam")
    simulator = settings.simulator.replace(
        sample_rate_hz=RATE_HZ, landings_per_s=options.events / seconds, seed=0
    )
    with Engine(settings.replace(simulator=simulator), realtime=False) as engine:
        engine.start(seconds).result()
        began = time.perf_counter()
        watch(engine, seconds)
    print(f"{options.samples / (time.perf_counter() - began) / 1e6:.2f} MSa/s, with the simulator.")
    for message in engine.snapshot.messages:
        if message.level != "info":
            print(f"At {message.time_s:.1f} s: {message.text}")
    judge(engine.events.all(), engine.true_events or [])


if __name__ == "__main__":
    main()
