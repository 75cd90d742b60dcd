import re

import numpy as np
import pytest

from drivers.files import LayoutError, Trace
from tests.files.tables import log_hz, read, write_table

COUNT = 300
TIME_S = np.arange(COUNT) / 100
NOISE = np.random.default_rng(0).standard_normal((2, COUNT))
SIGNAL = 1e-3 * np.exp(0.7j) + 1e-5 * (NOISE[0] + 1j * NOISE[1])
LOG_HZ = log_hz(COUNT)

GUESSES = {
    "x and y": ("", [TIME_S, SIGNAL.real, SIGNAL.imag], "time_s,x,y"),
    "with a drive": ("", [TIME_S, SIGNAL.real, SIGNAL.imag, 0 * TIME_S + 1e7], "time_s,x,y,drive_hz"),
    "degrees": ("", [TIME_S, abs(SIGNAL), np.angle(SIGNAL, True)], "time_s,amplitude,phase_deg"),
    "radians": ("", [TIME_S, abs(SIGNAL), np.angle(SIGNAL)], "time_s,amplitude,phase_rad"),
    "a few degrees": (
        "t,R,phase",
        [TIME_S, abs(SIGNAL), np.angle(SIGNAL, True) - 38],
        "time_s,amplitude,phase_deg",
    ),
    "log and temperature": ("", [TIME_S, 24 + NOISE[0] / 50, LOG_HZ], "time_s,-,frequency_hz"),
    "a shift": ("", [TIME_S, NOISE[0]], "time_s,shift_hz"),
    "two modes": ("", [TIME_S, LOG_HZ, 2.7 * LOG_HZ], "time_s,frequency_hz_1,frequency_hz_2"),
    "row numbers": ("", [np.arange(COUNT), TIME_S, LOG_HZ], "-,time_s,frequency_hz"),
    "Unix milliseconds": ("", [1.74e12 + 1e3 * TIME_S, LOG_HZ], "time_ms,frequency_hz"),
    "words of its own": (
        "Laufzeit (ms),Druck (Pa),Counter A",
        [TIME_S, 900 + NOISE[0], LOG_HZ],
        "time_ms,-,frequency_hz",
    ),
}


def refusal(tmp_path, header, columns):
    with pytest.raises(LayoutError) as raised:
        Trace(write_table(tmp_path / "log.csv", header, *columns))
    return str(raised.value)


@pytest.mark.parametrize(("header", "columns", "names"), GUESSES.values(), ids=GUESSES)
def test_the_meaning_that_fits_is_offered_whatever_one_reading_says(tmp_path, header, columns, names):
    assert refusal(tmp_path, header, columns).endswith(f"--columns={names}")
    for column in range(len(columns)):
        for value in (0, -1e9, 9.9e37):
            spoilt = np.array(columns, float)
            spoilt[column, 50] = value
            assert refusal(tmp_path, header, spoilt).endswith(f"--columns={names}"), (column, value)


NONE_FITS = {
    "time errors": ("", [TIME_S, 2.7e-7 + 1e-10 * NOISE[0]], "time intervals"),
    "time errors alone": ("", [-3e-8 + 1e-10 * np.cumsum(NOISE[0])], "time intervals"),
    "time errors that drift": ("", [TIME_S, 1e-8 * TIME_S + 1e-13 * NOISE[0]], "time intervals"),
    "periods": ("", [1 + 1e-9 * NOISE[0]], "time intervals"),
    "headed in nanoseconds": ("Time (s),TIE (ns)", [TIME_S, 500 + NOISE[0]], "time intervals"),
    "phase in seconds": ("Time (s),Phase (s)", [TIME_S, 1e-9 * NOISE[0]], "time intervals"),
    "fractional frequencies": ("time_s,df/f", [TIME_S, 1e-8 * NOISE[0]], "fractional frequencies"),
    "a table of Allan deviations": ("", [TIME_S, 20_000 - 1e4 * TIME_S**2 / 9, NOISE[0] / 10], "no header"),
    "times of edges": ("", [5000 + TIME_S], "no header"),
    "unlike columns": ("", [TIME_S, 24 + NOISE[0] / 50, 1e-6 * NOISE[1]], "no header"),
    "a small phase alone": ("time_s,phase", [TIME_S, NOISE[0] / 10], "degrees .* or radians"),
    "a sweep": ("Frequency (Hz),Amplitude (V)", [1e7 + TIME_S, abs(SIGNAL)], "fit-sweep"),
}


@pytest.mark.parametrize(("header", "columns", "cause"), NONE_FITS.values(), ids=NONE_FITS)
def test_nothing_is_offered_where_nothing_fits(tmp_path, header, columns, cause):
    message = refusal(tmp_path, header, columns)
    assert re.search(cause, message)
    assert "--columns=" not in message


def test_lone_column_stays_a_frequency_with_a_zero_in_it(tmp_path):
    block, notes = read(
        write_table(tmp_path / "log.txt", "", np.where(np.arange(COUNT) == 7, 0, LOG_HZ)), None, 1
    )
    assert (block.kind, np.isnan(block.signal).sum()) == ("frequency", 1)
    assert "read as frequency_hz" in notes
