"""Each driver closes the loop and finds the landings."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from akfcore.loop import Loop
from app.cli import main
from app.engine import Engine
from app.settings import Instrument, Settings, load_settings, save_settings
from drivers.simulator.config import SimulatedMode, Simulation
from drivers.zurich.config import ZurichConfig
from tests.instruments.conftest import EMULATORS, resonator
from tests.instruments.fake_labone import HARDWARE, SERIAL

LANDINGS = {1.0: -9.0, 1.7: -4.0, 2.4: -12.0}  # time: shift of the first mode


@pytest.fixture
def rig(labone, serve):
    """Settings for an instrument with a device behind it on which LANDINGS will fall, and that device."""

    def build(instrument, modes=1, law="akf"):
        simulation = resonator(modes)
        known = {"f0_hz", "q", "amplitude_v", "phase0_deg", "order", "tc_s", "s_th_per_hz", "kd"}
        settings = Settings(
            modes=[mode.model_dump(include=known) | {"wander_hz2_per_s": 0} for mode in simulation.modes],
            loop=Loop(law=law),
        )
        if instrument in HARDWARE:
            device = labone(instrument, simulation, option=modes > 1).rig
            zurich = ZurichConfig(device=SERIAL, hf2=instrument == "HF2LI")
            settings = settings.replace(instrument=Instrument(driver="zurich"), zurich=zurich)
        else:
            bench = serve(instrument, simulation)
            device = bench.emulator.rig
            settings = settings.replace(instrument=Instrument(driver="visa"), visa=bench.config)
        for time_s, shift_hz in LANDINGS.items():
            device.land([shift_hz / number for number in range(1, modes + 1)], time_s)
        return settings, device

    return build


def command(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        main([*map(str, words), "--json"])
    assert stopped.value.code == 0
    return json.loads(capsys.readouterr().out)


def assert_followed(device, shifts_hz):
    numbers = range(1, len(device.modes) + 1)
    assert [list(shifts) for shifts in shifts_hz] == [
        pytest.approx([shift_hz / number for number in numbers], abs=0.2) for shift_hz in LANDINGS.values()
    ]
    for mode in device.modes:
        assert mode.drive_hz == pytest.approx(mode.resonance_hz, abs=1.0)


@pytest.mark.parametrize(
    ("instrument", "modes", "law"),
    [
        ("MFLI", 1, "pi"),
        ("MFLI", 4, "akf"),
        ("UHFLI", 2, "pi"),
        ("HF2LI", 1, "akf"),
        *((profile, 1, law) for profile, law in zip(EMULATORS, ["pi", "akf"] * 2, strict=True)),
    ],
)
def test_run_closes_the_loop_and_finds_the_landings(rig, tmp_path, capsys, instrument, modes, law):
    settings, device = rig(instrument, modes, law)
    save_settings(settings, tmp_path / "rig.toml")
    report = command(
        capsys, "run", "--config", tmp_path / "rig.toml", "--seconds", 4, "--out", tmp_path / "a.h5"
    )
    assert report["lost_samples"] == 0
    assert [event["time_s"] for event in report["events"]] == pytest.approx(list(LANDINGS), abs=0.05)
    assert_followed(device, [event["shift_hz"] for event in report["events"]])
    assert command(capsys, "analyze", tmp_path / "a.h5")["events"] == report["events"]


@pytest.mark.parametrize("page", ["zurich", "sr830", "sr860", "7270"])
def test_the_rig_file_of_each_set_up_page_measures_the_noise_and_finds_a_landing(
    labone, serve, tmp_path, capsys, page
):
    text = (Path(__file__).parents[2] / "docs" / "instruments" / f"{page}.md").read_text(encoding="utf-8")
    (tmp_path / "rig.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1], encoding="utf-8")
    settings = load_settings(tmp_path / "rig.toml")
    if page == "zurich":
        modes = [SimulatedMode(f0_hz=mode.f0_hz, q=mode.q) for mode in settings.modes]
        device, seconds = labone("MFLI", Simulation(modes=modes, seed=1), option=True).rig, 2
        settings = settings.replace(zurich=settings.zurich.replace(host="127.0.0.1"))
    else:
        bench = serve(settings.visa.profile)
        device, seconds, settings = bench.emulator.rig, 8, settings.replace(visa=bench.config)
    shifts_hz = [-6.0] * len(settings.modes)
    device.land(shifts_hz, seconds - 1)
    save_settings(settings, tmp_path / "rig.toml", overwrite=True)
    report = command(capsys, "run", "--config", tmp_path / "rig.toml", "--seconds", seconds)
    assert [event["shift_hz"] for event in report["events"]] == [pytest.approx(shifts_hz, abs=0.2)]


def test_a_coarse_oscillator_is_warned_of(rig):
    settings, _ = rig("sr830")
    with Engine(settings.with_mode(0, q=1e4)) as engine:
        engine.connect().result()
        assert any("step" in warning and "linewidth" in warning for warning in engine.snapshot.warnings)


def test_run_tracks_the_emulator_of_another_process_by_the_clock(tmp_path, capsys):
    rig_file = tmp_path / "rig.toml"
    words = [sys.executable, "-m", "app", "emulate", "sr865a", "--write-config", rig_file]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as emulator:
        try:
            assert emulator.stdout.readline().startswith("TCPIP::127.0.0.1::")
            report = command(capsys, "run", "--config", rig_file, "--seconds", 1)
        finally:
            emulator.terminate()
    assert report["samples"] > 10
    assert report["lost_samples"] == 0
