"""Awkward files through the command line, as a user meets them."""

import json

import numpy as np
import pytest

from app.cli import main
from tests.files.tables import log_hz, write_table

TIME_S = np.arange(2000.0)
BEAM = ["--geometry", "clamped-beam", "--device-mass-kg", "1e-15"]


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*map(str, arguments), "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def events(result):
    return np.array([[event["time_s"], *event["shift_hz"]] for event in result["events"]])


def test_one_dropout_does_not_change_a_mass(run, tmp_path):
    readings_hz = log_hz(2000) - 20 * (TIME_S >= 1000)
    clean, spoilt = (
        run(
            "analyze",
            write_table(tmp_path / "log.csv", "time_s,frequency_hz", TIME_S, hz),
            "--f0",
            1e7,
            *BEAM,
        )
        for hz in (readings_hz, np.where(TIME_S == 300, 0, readings_hz))
    )
    assert spoilt["events"][0]["mass_da"] == pytest.approx(clean["events"][0]["mass_da"], rel=2e-3)
    assert any("dropout" in warning and "at 300 s" in warning for warning in spoilt["warnings"])


def test_allan_leaves_out_overflows_and_glitches_unless_told(run, tmp_path):
    readings_hz = log_hz(2000)
    readings_hz[[100, 900, 1500]] += 9.91e37, 4096, -4096
    path = write_table(tmp_path / "log.csv", "time_s,frequency_hz", TIME_S, readings_hz)
    result = run("allan", path)
    assert result["adev_hz"][0] == pytest.approx(0.5, rel=0.1)
    assert [warning.split(" were ")[0].split(" was ")[0] for warning in result["warnings"]] == [
        "1 reading",
        "2 readings",
    ]
    assert run("allan", path, "--keep-glitches")["adev_hz"][0] > 100


def test_rounded_stamps_give_the_events_of_the_true_ones(run, tmp_path):
    true_s = TIME_S / 837
    readings_hz = log_hz(2000) - 20 * (TIME_S // 500)
    exact, rounded = (
        run("analyze", write_table(tmp_path / "log.csv", "time_s,frequency_hz", time_s, readings_hz))
        for time_s in (true_s, true_s.round(3))
    )
    np.testing.assert_allclose(events(rounded), events(exact), rtol=1e-3)
    assert [event["flags"] for event in rounded["events"]] == [event["flags"] for event in exact["events"]]


def test_files_are_runs_unless_they_are_said_to_be_modes(run, tmp_path):
    landings = TIME_S // 250
    paths = [
        write_table(
            tmp_path / f"{mode}.csv",
            "time_s,frequency_hz",
            TIME_S + late_s,
            mode * log_hz(2000, mode) - 20 * mode * landings,
        )
        for mode, late_s in ((1, 0), (2, 5))
    ]
    found = events(run("analyze", *paths, "--as-modes"))
    np.testing.assert_allclose(found, [[250 * number, -20, -40] for number in range(1, 8)], atol=1.5)
    assert events(run("analyze", *paths, "--jobs", 1)).shape == (14, 2)
    modes = run("allan", *paths, "--as-modes", "--skip-events")["modes"]
    assert [mode["adev_hz"][0] for mode in modes] == pytest.approx([0.5, 1], rel=0.1)


def test_dropout_file(run, data):
    result = run("analyze", data / "awkward" / "one_zero_step.csv", "--f0", 1e7, *BEAM)
    assert [event["mass_da"] for event in result["events"]] == pytest.approx([950e3], rel=0.01)
    assert "dropout" in " ".join(result["warnings"])


@pytest.mark.parametrize(
    ("name", "deviation_hz", "count"),
    [("allan_overflow", 0.50, "1 reading"), ("allan_spikes", 0.58, "10 readings")],
)
def test_allan_files(run, data, name, deviation_hz, count):
    result = run("allan", data / "awkward" / f"{name}.csv")
    assert result["adev_hz"][0] == pytest.approx(deviation_hz, abs=0.01)
    assert result["warnings"][0].startswith(count)


def test_wall_clock_files(run, data):
    assert events(run("analyze", data / "awkward" / "clock_rate.csv"))[:, 0] == pytest.approx([999], abs=1.01)
    in_pause_s, later_s = events(run("analyze", data / "awkward" / "dmy_gap.csv"))[:, 0]
    assert 999 <= in_pause_s <= 4600
    assert later_s == pytest.approx(5099, abs=1.01)


def test_container_files(run, data):
    found = events(run("analyze", data / "awkward" / "dev1234_pids_0_stream_shift_avg_00000.csv"))
    assert found.tolist() == [[pytest.approx(1.79, abs=0.005), pytest.approx(-20, abs=0.2)]]
    options = ["--f0", 1e7, "--q", 1e4, "--order", 3, "--tc", 2e-5]
    found = events(run("analyze", data / "awkward" / "trace.mat", *options))
    assert found.tolist() == [[pytest.approx(0.1, abs=1e-3), pytest.approx(-45, abs=1.5)]]
    fit = run("fit-sweep", data / "awkward" / "notch_db.s1p")
    assert (fit["f0_hz"], fit["q"]) == (pytest.approx(7e9, rel=1e-6), pytest.approx(20_000, rel=0.01))


def test_fit_sweep_counts_its_bad_readings_in_the_same_words(run, tmp_path):
    frequency_hz = np.linspace(1e7 - 5000, 1e7 + 5000, 201)
    signal = 1e-3 / (1 + 2e-3j * (frequency_hz - 1e7)) + [1, 1j] @ np.random.default_rng(0).normal(
        0, 2e-6, (2, 201)
    )
    signal[[20, 90, 150]] = 9.9e37, 0, 5e-3 + 1e-3j
    fit = run(
        "fit-sweep",
        write_table(tmp_path / "sweep.csv", "frequency_hz,x,y", frequency_hz, signal.real, signal.imag),
    )
    assert fit["q"] == pytest.approx(1e4, rel=0.01)
    assert sum(warning.startswith("1 reading was left out") for warning in fit["warnings"]) == 3
