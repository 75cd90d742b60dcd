from datetime import datetime, timedelta

import numpy as np
import pytest

from drivers.files import LayoutError, Trace, trace
from drivers.files.formats import open_source
from drivers.files.guess import guess_columns
from tests.files.tables import log_hz, read, write_table

# Two readings a minute from a Monday evening, through midnight and one o'clock, with a pause of an hour.
TIME_S = 30.0 * np.arange(700) + 3600 * (np.arange(700) >= 600)


def moments(time_s=TIME_S, start=datetime(2025, 2, 3, 21, 30)):
    return [start + timedelta(seconds=seconds) for seconds in time_s]


def write_log(tmp_path, header, stamps, delimiter=","):
    return write_table(tmp_path / "log.txt", header, stamps, log_hz(len(stamps)), delimiter=delimiter)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%y-%m-%d_%H:%M:%S",
        "%d.%m.%Y %H:%M:%S,000",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S",
        "%H:%M:%S:000",
        "%I:%M:%S %p",
        "%I:%M:%S",
    ],
)
def test_wall_clock_is_read_with_its_pause(tmp_path, spelling):
    stamps = [moment.strftime(spelling) for moment in moments()]
    block, notes = read(write_log(tmp_path, "Time\tFrequency (Hz)", stamps, "\t"))
    np.testing.assert_allclose(block.time_s, TIME_S, atol=1e-6)
    assert (block.lost, notes) == (120, "")


@pytest.mark.parametrize(
    ("header", "spelling", "delimiter"),
    [
        ("Date,Time,Frequency (Hz)", "%d/%m/%Y,%H:%M:%S", ","),
        ("Time;Date;Frequency (Hz)", "%H:%M:%S;%d.%m.%y", ";"),
        ("Date,Time,Frequency (Hz)", "%Y-%m-%d 00:00:00,%H:%M:%S", ","),
        ("Date,Time,Frequency (Hz)", "%Y-%m-%d %H:%M:%S,%H:%M:%S", ","),
        ("Date,Frequency (Hz)", "%Y-%m-%d %H:%M:%S", ","),
        ("Timestamp (UTC),Frequency (Hz)", '"%m/%d/%Y %H:%M:%S"', ","),
        ("", "%m/%d/%Y %I:%M:%S %p", " "),
        ("", "%Y-%m-%d %H:%M:%S", ","),
    ],
)
def test_date_and_time_in_any_columns(tmp_path, header, spelling, delimiter):
    path = write_log(tmp_path, header, [moment.strftime(spelling) for moment in moments()], delimiter)
    np.testing.assert_allclose(read(path, None if header else offered(path))[0].time_s, TIME_S, atol=1e-6)


def offered(path):
    with pytest.raises(LayoutError, match="--columns=") as refusal:
        read(path)
    return str(refusal.value).rpartition("--columns=")[2]


def test_day_and_month_are_asked_for_only_where_they_matter(tmp_path):
    def log(first, second, header="Time"):
        stamps = [f"{day} 10:00:{second:02}" for day in (first, second) for second in range(30)]
        return write_log(tmp_path, f"{header},frequency_hz", stamps)

    def pause_days(path, columns=None):
        return read(path, columns)[0].time_s[30] / 86_400

    path = log("1/2/2025", "1/3/2025")
    assert offered(path) == "time_dmy,frequency_hz"
    assert (pause_days(path, "time_dmy,frequency_hz"), pause_days(path, "time_mdy,frequency_hz")) == (28, 1)
    assert pause_days(log("1/2/2025", "1/3/2025", "Time (mm/dd/yyyy hh:mm:ss)")) == 1
    assert pause_days(log("12/2/2025", "13/2/2025")) == 1
    assert pause_days(log("28-Feb-24", "1-Mar-24")) == 2
    with pytest.raises(LayoutError, match="not both dates"):
        read(log("30/2/2025", "31/2/2025"))


def test_minutes_and_seconds_are_read_as_the_heading_or_the_user_says(tmp_path):
    time_s = 10 * np.arange(400)
    stamps = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}".removeprefix("0:") for s in time_s]
    for header, columns in (("Time (mm:ss)", None), ("t [min:s]", None), ("Time", "time_mmss,frequency_hz")):
        block, notes = read(write_log(tmp_path, f"{header},frequency_hz", stamps), columns)
        np.testing.assert_allclose(block.time_s, time_s)
        assert not notes
    assert "time_mmss" in read(write_log(tmp_path, "Time,frequency_hz", stamps[:300]))[1]


def test_end_of_summer_time_is_no_step_back(tmp_path):
    time_s = 30.0 * np.arange(700)
    stamps = [str(moment) for moment in moments(time_s - 3600 * (time_s >= 19_800))]
    block, notes = read(write_log(tmp_path, "Time,frequency_hz", stamps))
    np.testing.assert_allclose(block.time_s, time_s)
    assert "summer time" in notes


def test_first_row_with_a_date_and_no_value_is_a_sample(tmp_path):
    path = write_table(tmp_path / "log.csv", "Time,frequency_hz", map(str, moments()), ["", *log_hz(699)])
    block, notes = read(path)
    assert (len(block), notes) == (700, "1 of 700 samples have no value, and count as missing.")


def test_seconds_win_over_a_wall_clock_beside_them(tmp_path):
    stamps = [
        f"{moment:%Y-%m-%d,%H:%M},{seconds}" for moment, seconds in zip(moments(), TIME_S + 5, strict=True)
    ]
    block, _ = read(write_log(tmp_path, "Date,Time,Relative time (s),frequency_hz", stamps))
    np.testing.assert_allclose(block.time_s, TIME_S + 5)


@pytest.mark.parametrize(
    ("header", "stamps", "option"),
    [
        ("Time", 45_678 + TIME_S / 86_400, "time_days"),
        ("t", 739_650 + TIME_S / 86_400, "time_days"),
        ("Timestamp", 1.74e12 + 1e3 * TIME_S, "time_ms"),
    ],
    ids=["spreadsheet", "MATLAB", "Unix"],
)
def test_dates_as_numbers_are_not_taken_for_seconds(tmp_path, header, stamps, option):
    path = write_log(tmp_path, f"{header},frequency_hz", stamps)
    assert offered(path) == f"{option},frequency_hz"
    assert guess_columns(open_source(path), "trace").names == [option, "frequency_hz"]
    time_s = read(path, offered(path))[0].time_s
    np.testing.assert_allclose(time_s - time_s[0], TIME_S, atol=1e-3)


COUNT = 6000
INTERVAL_S = 1 / 837
EVEN_S = INTERVAL_S * np.arange(COUNT) + 3.3 * (np.arange(COUNT) >= 3500)


def jitter(draw, *arguments):
    return INTERVAL_S * getattr(np.random.default_rng(0), draw)(*arguments, COUNT)


BLURRED = {
    "a little rounded": lambda: EVEN_S.round(4),
    "rounded to about a sample": lambda: EVEN_S.round(3),
    "rounded to eight samples": lambda: EVEN_S.round(2),
    "four digits": lambda: np.array([float(f"{time_s + 5:.4g}") for time_s in EVEN_S]),
    "jittered": lambda: EVEN_S + jitter("uniform", -0.4, 0.4),
    "late": lambda: EVEN_S + jitter("exponential", 0.1),
    "stamped in bursts": lambda: EVEN_S + 0.99 * INTERVAL_S * (9 - np.arange(COUNT) % 10),
}


@pytest.mark.parametrize("stretch", [trace.STRETCH_ROWS, 1500])
@pytest.mark.parametrize("stamps", BLURRED.values(), ids=BLURRED)
def test_even_samples_get_their_true_times_and_keep_their_pause(tmp_path, monkeypatch, stamps, stretch):
    monkeypatch.setattr(trace, "STRETCH_ROWS", stretch)
    block, notes = read(write_log(tmp_path, "time_s,frequency_hz", stamps()))
    steps = np.diff(block.time_s) / INTERVAL_S
    np.testing.assert_allclose(np.delete(steps, 3499), 1, rtol=2e-3)
    assert steps[3499] == pytest.approx(1 + 3.3 / INTERVAL_S, abs=1)
    assert "rounded or jittered" in notes


def test_coarse_wall_clock_gives_the_rate(tmp_path):
    for interval_s in (0.13, 1.002):
        stamps = [f"{moment:%H:%M:%S}" for moment in moments(0.4 + interval_s * np.arange(COUNT))]
        block, _ = read(write_log(tmp_path, "Time,frequency_hz", stamps))
        np.testing.assert_allclose(np.diff(block.time_s), interval_s, rtol=1e-4)
        assert (block.time_s[0], block.lost) == (0, 0)


UNEVEN = {
    "polled": lambda: np.cumsum(jitter("uniform", 0.7, 1.3)),
    "polled with late replies": lambda: np.cumsum(
        jitter("normal", 1, 0.02) + 25 * jitter("binomial", 1, 0.01)
    ),
    "samples lost at random": lambda: np.cumsum(INTERVAL_S + jitter("binomial", 1, 0.05)),
    "every tenth sample lost": lambda: INTERVAL_S * (np.arange(COUNT) * 10 // 9),
}


@pytest.mark.parametrize("stamps", UNEVEN.values(), ids=UNEVEN)
def test_times_that_are_really_uneven_are_kept(tmp_path, stamps):
    block, notes = read(write_log(tmp_path, "time_s,frequency_hz", stamps()))
    np.testing.assert_allclose(block.time_s, stamps(), rtol=1e-12)
    assert "jittered" not in notes


@pytest.mark.parametrize("row", [1, 2000, COUNT - 2])
@pytest.mark.parametrize("stray_s", [0, 5e4, 9.9e37])
def test_one_stray_stamp_does_not_spoil_the_time(tmp_path, row, stray_s):
    stamps = np.where(np.arange(COUNT) == row, stray_s, EVEN_S + 100)
    path = write_log(tmp_path, "time_s,frequency_hz", stamps)
    block, notes = read(path)
    np.testing.assert_allclose(block.time_s, EVEN_S + 100)
    assert "1 sample(s) had a stray timestamp" in notes
    assert Trace(path).sample_rate_hz == pytest.approx(837)
