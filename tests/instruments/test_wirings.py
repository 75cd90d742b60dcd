"""Each wiring, from a rig file through sweep, noise, closed loop and recording to the masses.

With NEMSCOPE_LANDINGS set, that many particles land, and a row of figures is printed for each wiring.
"""

import functools
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2

from akfcore.mass import weigh_all
from akfcore.sweep import fit_sweep
from app.cli import main
from app.engine import Engine
from app.settings import Settings, load_settings, save_settings
from drivers.simulator.config import SimulatedMode, Simulation
from drivers.simulator.lockin import SimulatedLockIn
from drivers.wiring import Wiring
from tests.engine.rigs import wait_until
from tests.instruments.fake_labone import SERIAL

LANDINGS = int(os.environ.get("NEMSCOPE_LANDINGS", 6))
MOST_UNFOLLOWED = 20  # they take the resonance 0.8 linewidth from a drive that cannot follow
SPACING_S = 0.4
BLIND_S = 0.18  # after a generator's move: a landing in that time is placed at its end
BEAM_HZ, Q = (32768.0, 90326.0), 500.0
BEAM_KG = 2e-17
ZURICH = {
    "direct": Wiring(),
    "half": Wiring(kind="half"),
    "downmix": Wiring(kind="downmix", half_drive=True, bias_offsets_hz=[-5e3, 8e3]),
    "downmix-mod": Wiring(kind="downmix-mod", half_drive=True, bias_offsets_hz=[6e3, -9e3]),
    "pll": Wiring(kind="pll"),
}
VISA = {
    "sr860 at f/2": ("sr860", [], Wiring(kind="half")),
    "sr844 and sg380": ("sr844", ["sg380"], Wiring(kind="generators")),
    "sr830, sg380 and smb100a": (
        "sr830",
        ["sg380", "smb100a"],
        Wiring(kind="generators", half_drive=True, bias_offsets_hz=[-5e3]),
    ),
    "sr860 and 33500": ("sr860", ["33500"], Wiring(kind="generators", bias_offsets_hz=[7e3])),
    "stated": ("sr830", ["33500"], Wiring(kind="stated", bias_offsets_hz=[7e3])),
}


def beam(modes):
    """Each landing moves it by about a twentieth of a linewidth, and is sized to about 1%."""
    common = {"q": Q, "amplitude_v": 0.01, "phase0_deg": 30, "order": 2, "tc_s": 1e-3, "s_th_per_hz": 3e-13}
    return Simulation(
        modes=[SimulatedMode(f0_hz=f0_hz, **common) for f0_hz in BEAM_HZ[:modes]],
        sample_rate_hz=2e3,
        seed=3,
        device_mass_kg=BEAM_KG,
        species=[{"mass_da": 1e6}],
    )


def unknown(modes, /, **tables):
    """A rig file that knows no more of the device than where to look."""
    searched = [
        {"f0_hz": 1.01 * f0_hz, "q": 100, "calibration": "none", "frequency_min_hz": 0.9 * f0_hz}
        for f0_hz in BEAM_HZ[:modes]
    ]
    device = {"geometry": "clamped-beam", "mass_kg": BEAM_KG}
    return Settings(
        **{"modes": searched, "device": device, "detector": {"false_alarms_per_hour": 1e-3}} | tables
    )


def measure(settings, rig, folder, lockin=None):
    """Do as a user would, and return the weighed particles."""
    count = min(LANDINGS, MOST_UNFOLLOWED) if settings.wiring.kind == "stated" else LANDINGS
    save_settings(settings, folder / "rig.toml")
    with Engine(
        load_settings(folder / "rig.toml"), lockin, realtime=lockin is None, keep_history=False
    ) as engine:
        engine.start().result()
        for mode, f0_hz in enumerate(BEAM_HZ[: len(settings.modes)]):
            if settings.wiring.kind != "stated":
                sweep = engine.sweep(mode, f0_hz * (1 - 2 / Q), f0_hz * (1 + 2 / Q), 25).result()
                engine.apply_fit(mode, fit_sweep(sweep.frequency_hz, sweep.signal_v)).result()
        wait_until(lambda: engine.snapshot.tracking)
        engine.change(lambda now: now.with_loop(law="pi")).result()
        engine.stop().result()
        engine.clear().result()
        for time_s in SPACING_S * (np.arange(count) + np.random.default_rng(0).uniform(2, 2.4, count)):
            rig.land(time_s=rig.time_s + time_s)
        engine.record(folder / "run.h5").result()
        engine.start(SPACING_S * (count + 3)).result()
        wait_until(lambda: not engine.snapshot.running, timeout_s=1200)
        assert engine.snapshot.error is None
        return weigh_all(engine.events.all(), settings.device)


@functools.cache
def direct_particles(modes):
    lockin = SimulatedLockIn(beam(modes), realtime=False)
    with tempfile.TemporaryDirectory() as folder:
        return measure(unknown(modes, simulator=beam(modes)), lockin.rig, Path(folder), lockin)


def most_rms(count):
    """1.3, unless so few honest z-scores would pass that more than once in ten thousand runs."""
    return max(1.3, np.sqrt(chi2.isf(1e-4, count) / count))


def judge(name, particles, rig, folder, capsys):
    # The stream's time and the device's differ by a constant, which the usual event gives.
    times_s = np.array([particle.event.time_s for particle in particles])
    true_s = np.array([landing.time_s for landing in rig.landings])
    lags_s = (times_s[:, None] - true_s).ravel()
    lag_s = max(lags_s[: 3 * len(true_s)], key=lambda lag_s: (abs(lags_s - lag_s) < 0.01).sum())
    nearest = abs(times_s[:, None] - lag_s - true_s).argmin(axis=0)
    found = np.flatnonzero(abs(times_s[nearest] - lag_s - true_s) < BLIND_S)
    false = len(particles) - len(found)
    pairs = [(particles[nearest[index]], rig.landings[index]) for index in found]
    z = np.array([(np.array(one.event.shift_hz) - true.shift_hz) / one.event.sigma_hz for one, true in pairs])
    direct = direct_particles(len(rig.modes))
    both = [(particles[nearest[index]], direct[index]) for index in found]
    mass_z = [
        (one.mass_da - two.mass_da) / np.hypot(one.mass_sigma_da, two.mass_sigma_da) for one, two in both
    ]
    ratio = np.median([one.mass_da / two.mass_da for one, two in both])
    rms, mass_rms = np.sqrt(np.mean(z**2)), np.sqrt(np.mean(np.square(mass_z)))
    flagged = sum(bool(particle.event.flags) for particle in particles)
    if "NEMSCOPE_LANDINGS" in os.environ:
        with capsys.disabled():
            cells = name, len(found), false, flagged, f"{rms:.2f}", f"{ratio:.3f}", f"{mass_rms:.2f}"
            print("\n|", " | ".join(map(str, cells)), "|")
    assert len(found) >= 0.95 * len(true_s)
    assert false <= 0.01 * len(true_s)
    assert rms < most_rms(z.size)
    assert mass_rms < most_rms(len(mass_z))
    assert ratio == pytest.approx(
        1, abs=0.3 / np.sqrt(len(found))
    )  # with one mode, the unknown position swamps the sigma
    capsys.readouterr()
    with pytest.raises(SystemExit, match="0"):
        main(["analyze", str(folder / "run.h5"), "--json"])
    replayed = [event["mass_da"] for event in json.loads(capsys.readouterr().out)["events"]]
    assert replayed == pytest.approx([particle.mass_da for particle in particles], rel=0.01)


@pytest.mark.parametrize("name", ZURICH)
def test_a_zurich_wiring_gives_the_masses_of_the_direct_one(labone, tmp_path, capsys, name):
    fake = labone("UHFLI", beam(2), option=True, wiring=ZURICH[name])
    settings = unknown(2, instrument={"driver": "zurich"}, zurich={"device": SERIAL}, wiring=ZURICH[name])
    judge(name, measure(settings, fake.rig, tmp_path), fake.rig, tmp_path, capsys)


@pytest.mark.parametrize("name", VISA)
def test_a_visa_wiring_gives_the_masses_of_the_direct_one(serve, add_generators, tmp_path, capsys, name):
    profile, generators, wiring = VISA[name]
    bench = serve(profile, beam(1))
    instrument = {"driver": "visa", "write_wiring": True, "switch_output_on": True}
    tables = {"instrument": instrument, "visa": bench.config, "wiring": wiring}
    if generators:
        offset_hz = wiring.bias_offsets_hz[0] if wiring.mixes_down else None
        sources = add_generators(bench, *generators, bias_offset_hz=offset_hz, half_drive=wiring.half_drive)
        tables["generators"] = [source.keys for source in sources if wiring.kind == "generators"]
    else:
        bench.emulator.device.multiple = 2
    if wiring.kind == "stated":
        tables["modes"] = [{"f0_hz": BEAM_HZ[0], "q": Q, "drive_hz": BEAM_HZ[0]}]
    rig = bench.emulator.rig
    judge(name, measure(unknown(1, **tables), rig, tmp_path), rig, tmp_path, capsys)
