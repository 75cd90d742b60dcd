"""The log of the manual's page "From a log": python -m benchmarks.example_log pll.csv"""

import sys
from pathlib import Path

import numpy as np

from drivers.simulator.config import SimulatedMode, Simulation, Species
from drivers.simulator.log import Logger, simulate_log
from drivers.simulator.particles import Landing, draw_landing

RATE_HZ, SECONDS = 200, 120
RESONANCES_HZ = 10e6, 27.565e6
MASSES_DA = [800e3] * 60 + [1100e3] * 40
PLL = Logger(bandwidth_hz=20, damping=0.7, zero_hz=14.3)
BEAM = Simulation(
    modes=[SimulatedMode(f0_hz=f0_hz, s_th_per_hz=1e-16, flicker=1e-7) for f0_hz in RESONANCES_HZ],
    sample_rate_hz=RATE_HZ,
    geometry="clamped-beam",
    device_mass_kg=1e-16,
    position_min=0.3,
    position_max=0.5,
    seed=1,
)


def landings() -> list[Landing]:
    rng, now_hz, drawn = np.random.default_rng(BEAM.seed), np.array(RESONANCES_HZ), []
    times_s = np.sort(rng.uniform(0, SECONDS, len(MASSES_DA)))
    for time_s, mass_da in zip(times_s, rng.permutation(MASSES_DA), strict=True):
        sample = BEAM.replace(species=[Species(mass_da=mass_da)])
        drawn.append(draw_landing(sample, now_hz.tolist(), time_s, rng, RESONANCES_HZ))
        now_hz += drawn[-1].shift_hz
    return drawn


def main(path: Path) -> None:
    log = simulate_log(BEAM, PLL, RATE_HZ * SECONDS, landings())
    table, header = np.c_[log.time_s, log.signal.real.T], "time_s,frequency_hz_1,frequency_hz_2"
    with path.open("x", encoding="utf-8") as file:
        np.savetxt(file, table, "%.3f", ",", header=header, comments="")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "pll.csv"))
