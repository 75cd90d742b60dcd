import re

import numpy as np
import pytest
from scipy.signal import lfilter

from akfcore.errors import InputError
from drivers.files import ModeFiles, Trace, trace
from tests.files.tables import log_hz, whole, write_table

RATE_HZ, COUNT = 1000, 60_000


def landings(count=60):
    rng = np.random.default_rng(0)
    return np.sort(rng.uniform(1, 59, count)), rng.uniform(30, 90, (2, count))


def write_mode(tmp_path, mode, true_s, stamps_s, times_s=None, keep=0.0):
    """A log whose samples were taken at `true_s`, through a loop that keeps this share of each reading."""
    onsets_s, sizes_hz = landings()
    onsets_s = onsets_s if times_s is None else times_s
    shift_hz = np.append(0, np.cumsum(-sizes_hz[mode]))[np.searchsorted(onsets_s, true_s)]
    readings_hz = (
        (mode + 1) * 1e7 + lfilter([1 - keep], [1, -keep], shift_hz) + log_hz(len(true_s), mode) - 1e7
    )
    np.savez(path := tmp_path / f"mode{mode}.npz", time_s=stamps_s, frequency_hz=readings_hz)
    return Trace(path)


def misses(block, keep=0.0):
    """For each landing, how many samples later it shows in the second mode than in the first."""
    steps_hz = block.signal[:, 1:] - block.signal[:, :-1]
    onsets_s = landings()[0]
    alone = np.minimum(np.diff(onsets_s, prepend=0), np.diff(onsets_s, append=99)) > 0.15
    rows = np.searchsorted(block.time_s, onsets_s[alone])[:, None] + np.arange(-45, 45)
    smooth_hz = lfilter(np.ones(5 if keep else 1), 1, np.nan_to_num(steps_hz))
    return np.argmin(smooth_hz[1, rows], axis=1) - np.argmin(smooth_hz[0, rows], axis=1)


NOMINAL_S = np.arange(COUNT) / RATE_HZ


@pytest.mark.parametrize(("offset_s", "drift"), [(0, 2e-4), (0.4, -5e-4), (-0.02, 0)])
@pytest.mark.parametrize("keep", [0.0, 0.8], ids=["instant", "slow loop"])
def test_slip_that_the_stamps_hide_is_found_from_the_landings(tmp_path, offset_s, drift, keep):
    true_s = (NOMINAL_S - offset_s) / (1 + drift)
    files = ModeFiles(
        [
            write_mode(tmp_path, 0, NOMINAL_S, NOMINAL_S, keep=keep),
            write_mode(tmp_path, 1, true_s, NOMINAL_S, keep=keep),
        ]
    )
    block = whole(files)
    assert np.quantile(np.abs(misses(block, keep)), 0.9) <= 1
    found_ppm = float(re.search(r"gains (\S+) ppm", " ".join(files.notes))[1])
    assert found_ppm == pytest.approx(1e6 * drift, abs=25)
    assert np.isfinite(block.signal).all()


SLIPS_S = {
    "half a sample": 0.5 / RATE_HZ,
    "steady": 3e-4 * NOMINAL_S,
    "dropped samples": 0.02 * (NOMINAL_S > 20) + 0.03 * (NOMINAL_S > 45),
    "wander": 0.01 * np.sin(NOMINAL_S / 10),
}


@pytest.mark.parametrize("slip", SLIPS_S)
def test_a_sharp_landing_shows_at_the_same_sample_in_both_modes(tmp_path, slip):
    true_s = NOMINAL_S + SLIPS_S[slip]
    files = ModeFiles(
        [write_mode(tmp_path, 0, NOMINAL_S, NOMINAL_S), write_mode(tmp_path, 1, true_s, NOMINAL_S)]
    )
    # A landing may fall among the samples that were dropped.
    assert np.count_nonzero(misses(whole(files))) <= 2 * (slip == "dropped samples")
    assert ("unevenly" in " ".join(files.notes)) == (slip in ("dropped samples", "wander"))


def test_slow_logs_on_one_clock_are_left_as_they_are(tmp_path):
    traces = [write_mode(tmp_path, mode, NOMINAL_S, NOMINAL_S, keep=0.9) for mode in (0, 1)]
    assert np.array_equal(whole(ModeFiles(traces)).signal[1], whole(traces[1]).signal[0])


@pytest.mark.parametrize("rate_hz", [1000.3, 4000, 400])
def test_true_stamps_at_any_rate_need_no_correction(tmp_path, monkeypatch, rate_hz):
    monkeypatch.setattr(trace, "STRETCH_ROWS", 7000)
    other_s = np.arange(0.5, 61, 1 / rate_hz)
    files = ModeFiles(
        [write_mode(tmp_path, 0, NOMINAL_S, NOMINAL_S), write_mode(tmp_path, 1, other_s, other_s)]
    )
    block, notes = whole(files), " ".join(files.notes)
    assert files.sample_rate_hz == min(rate_hz, RATE_HZ)
    assert np.abs(misses(block)).max() <= 1
    assert block.signal[:, 0] == pytest.approx([1e7, 2e7], abs=5)
    assert (block.time_s[0], block.time_s[-1]) == pytest.approx((0.5, 60), abs=3e-3)
    assert "before or after" in notes
    assert "ppm" not in notes


def test_unrelated_steps_correct_nothing_and_say_so(tmp_path):
    other_s = np.sort(np.random.default_rng(5).uniform(1, 59, 60))
    files = ModeFiles(
        [
            write_mode(tmp_path, 0, NOMINAL_S, NOMINAL_S),
            write_mode(tmp_path, 1, NOMINAL_S, NOMINAL_S, other_s),
        ]
    )
    assert len(whole(files)) == COUNT
    assert "by its times alone" in files.notes[0]


def test_wall_clocks_and_gaps_keep_their_places(tmp_path):
    def log(name, seconds):
        stamps = [f"{23 if s < 60 else 0}:{(59 + s // 60) % 60:02}:{s % 60:02}" for s in seconds]
        return Trace(write_table(tmp_path / name, "Time,frequency_hz", stamps, 1e7 + np.array(seconds)))

    block = whole(ModeFiles([log("a.csv", range(300)), log("b.csv", [*range(70, 100), *range(110, 300)])]))
    assert block.time_s[0] == 70
    assert np.array_equal(
        block.signal[1], np.where((block.time_s // 10) == 10, np.nan, block.signal[0]), equal_nan=True
    )


def test_a_log_and_a_lock_in_trace_are_not_one_run(tmp_path):
    other = Trace(write_table(tmp_path / "xy.csv", "time_s,x,y", *[NOMINAL_S[1:99]] * 3))
    with pytest.raises(InputError, match="different kinds"):
        ModeFiles([write_mode(tmp_path, 0, NOMINAL_S, NOMINAL_S), other])
