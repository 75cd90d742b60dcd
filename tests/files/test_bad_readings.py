import re

import numpy as np
import pytest
from scipy.signal import lfilter

from akfcore.readings import find_dropouts, find_glitches
from drivers.files import trace
from tests.files.tables import log_hz, read, write_table

COUNT = 3000
TIME_S = np.arange(COUNT) / 10


def noise(count=COUNT):
    return np.random.default_rng(0).standard_normal(count)


def left_out(tmp_path, header, *columns, **options):
    block, notes = read(write_table(tmp_path / "log.csv", header, TIME_S, *columns), **options)
    return np.flatnonzero(np.isnan(block.signal).any(axis=0)).tolist(), notes


BAD = {
    "overflow": ([700], 9.9e37, "code for an overflow, at 70 s"),
    "run of overflows": (range(700, 900), -9.91e37, "200 readings .* at 70 to 89.9 s"),
    "zero": ([700], 0, "a dropout .* at 70 s"),
    "zeros from the start": (range(1800), 0, "1,800 readings .* dropouts"),
    "filler to the end": (range(2900, 3000), -999, "100 readings .* dropouts"),
    "counter with no signal": (range(700, 760), 123.456, "60 readings .* dropouts"),
    "every other edge missed": (range(700, 760), 5e6 + 3, "60 readings .* dropouts"),
    "both edges counted": (range(700, 760), 2e7 - 3, "60 readings .* dropouts"),
    "glitch": ([700], 1e7 + 15, "a glitch .* at 70 s"),
    "glitches close together": ([700, 702], 1e7 + 50, "2 readings .* at 70, 70.2 s"),
    "many glitches": (range(50, 2500, 50), 1e7 + 50, "49 readings .* at 5, 10, .* 150 and more up to 245 s"),
    "first and last": ([0, COUNT - 1], 1e7 - 50, "2 readings .* at 0, 299.9 s"),
    "burst": ([700, 701, 702], 1e7 + 65536, "3 readings .* glitches"),
}


@pytest.mark.parametrize(("rows", "value", "note"), BAD.values(), ids=BAD)
def test_bad_readings_are_left_out_and_counted_with_their_times(tmp_path, rows, value, note):
    readings_hz = log_hz(COUNT)
    readings_hz[list(rows)] = value
    found, notes = left_out(tmp_path, "time_s,frequency_hz", readings_hz)
    assert found == list(rows)
    assert re.search(note, notes)
    assert "no value" not in notes


def test_dropouts_of_a_shift_log_and_of_a_lock_in(tmp_path):
    is_out = (TIME_S >= 100) & (TIME_S < 120)
    rows = np.flatnonzero(is_out).tolist()
    assert left_out(tmp_path, "time_s,shift_hz", np.where(is_out, 0, noise() - 40))[0] == rows
    x_mv, y_mv = 1 + 0.01 * noise(2 * COUNT).reshape(2, -1)
    assert left_out(tmp_path, "time_s,x_mv,y_mv", np.where(is_out, -999, x_mv), y_mv)[0] == rows
    assert left_out(tmp_path, "time_s,x,y,drive_hz", x_mv, y_mv, np.where(is_out, 0, 1e7))[0] == rows
    is_out = TIME_S < 20
    assert left_out(tmp_path, "time_s,shift_hz", (noise() - 40) * ~is_out)[0] == list(range(200))
    assert left_out(tmp_path, "time_s,shift_hz", np.rint(noise() / 5 - 40) * ~is_out)[0] == []
    assert left_out(tmp_path, "time_s,x,y", x_mv * ~is_out, y_mv * ~is_out)[0] == list(range(200))


def test_bad_reading_costs_only_its_own_mode(tmp_path):
    first_hz, second_hz = log_hz(COUNT), 2 * log_hz(COUNT, 1)
    second_hz[5] = 0
    path = write_table(
        tmp_path / "log.csv", "time_s,frequency_hz_1,frequency_hz_2", TIME_S, first_hz, second_hz
    )
    assert np.argwhere(np.isnan(read(path)[0].signal)).tolist() == [[1, 5]]


@pytest.mark.parametrize("bad", [0, -999, 9.9e37, ""])
def test_bad_reading_does_not_turn_a_centre_into_the_log(tmp_path, bad):
    centre_hz = [bad if row == 7 else 1e7 for row in range(COUNT)]
    block, notes = read(
        write_table(tmp_path / "log.csv", "time_s,f0 (Hz),df (Hz)", TIME_S, centre_hz, noise())
    )
    np.testing.assert_allclose(
        block.signal[0] - 1e7, np.where(np.arange(COUNT) == 7, np.nan, noise()), atol=1e-6
    )
    assert "centre" not in notes


def test_rounded_frequency_that_passed_for_a_centre_is_warned_of(tmp_path):
    shift_hz = noise() - 30 * (TIME_S // 50)
    _, notes = left_out(tmp_path, "time_s,f (Hz),df (Hz)", (1e7 + shift_hz).round(-2), shift_hz)
    assert "--columns=time_s,-,shift_hz" in notes


@pytest.mark.parametrize("modes", [1, 2, 3, 6])
def test_modes_that_take_turns_down_one_column_are_warned_of(tmp_path, modes):
    turn = np.arange(COUNT) % modes
    for header, columns in {
        "time_s,frequency_hz": [log_hz(COUNT) + 3e4 * turn],
        "time_s,x,y": [1e-3 * (1 + turn) + 1e-6 * noise(), 1e-6 * noise()[::-1]],
    }.items():
        _, notes = left_out(tmp_path, header, *columns)
        assert f"come back every {modes} rows" in notes if modes > 1 else not notes


def test_glitches_can_be_kept_but_codes_cannot(tmp_path):
    readings_hz = log_hz(COUNT)
    readings_hz[[100, 200]] = 1e7 - 30, 9.9e37
    assert left_out(tmp_path, "time_s,frequency_hz", readings_hz, keep_glitches=True)[0] == [200]


def landings(share, size):
    rng = np.random.default_rng(1)
    steps = -size * rng.uniform(0.1, 2, 20_000) * (rng.random(20_000) < share)
    steps[:2] = steps[-1] = 0  # A landing next to an end cannot be told from a glitch there.
    return np.cumsum(steps)


def pulses(widths, shape=np.ones):
    series = np.zeros(20_000)
    for number, width in enumerate(widths, 1):
        series[500 * number : 500 * number + width] = -60 * shape(width)
    return series


REAL = {
    "landings in one of ten samples": landings(0.1, 50),
    "huge landings as dense": landings(0.1, 1e5),
    "landings through a loop that overshoots": lfilter([1.3], [1, 0.3], landings(0.01, 500)),
    "transient events": lfilter([1, -1], [1, -0.7], landings(0.002, 300)),
    "short pulses": pulses([2, 3, 4, 5, 8, 20]),
    "narrow peaks": pulses([5, 7, 9, 41], np.hanning),
    "a beat at half the sample rate": pulses([200], lambda width: (-0.98) ** np.arange(width)),
    "noise that grows a hundredfold": 100 * noise(40_000)[20_000:] * (np.arange(20_000) > 9000),
    "a steep drift": 50.0 * np.arange(20_000),
}


@pytest.mark.parametrize("signal", REAL.values(), ids=REAL)
def test_real_signals_are_not_glitches(signal):
    assert not find_glitches(signal + noise(20_000)).any()


@pytest.mark.parametrize("sigma", [0.15, 0.3, 1])
def test_rounded_log_keeps_its_last_digit_and_its_zeros(sigma):
    readings = np.rint(sigma * noise(20_000) + np.linspace(3, -3, 20_000))
    assert not (find_glitches(readings) | find_dropouts(readings)).any()
    readings[5000] += 100
    assert np.flatnonzero(find_glitches(readings)).tolist() == [5000]


def test_curve_that_passes_through_zero_has_no_dropout():
    assert not find_dropouts(1 / (1 + 1j * np.arange(-100, 101) / 8)).any()


def test_phase_that_wraps_is_not_a_glitch(tmp_path):
    phase_deg = (177 + noise() + 180) % 360 - 180
    phase_deg[900] = 90
    assert left_out(tmp_path, "time_s,phase_deg", phase_deg)[0] == [900]


def test_verdict_does_not_depend_on_where_a_stretch_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "STRETCH_ROWS", 600)
    shift_hz = noise() - 40
    shift_hz[[599, 1200]] += 50
    shift_hz[1300:2450] = 0
    assert left_out(tmp_path, "time_s,shift_hz", shift_hz)[0] == [599, 1200, *range(1300, 2450)]
