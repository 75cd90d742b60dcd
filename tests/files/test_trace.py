import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from akfcore.block import Block
from akfcore.errors import InputError
from drivers.files import LayoutError, Trace, table

TIME_S = np.arange(60) / 1000
SIGNAL = 1e-3 * np.exp(1j * np.random.default_rng(0).normal(0.3, 0.01, 60))
ROWS = [f"{t:.3f},{z.real:.12e},{z.imag:.12e}" for t, z in zip(TIME_S, SIGNAL, strict=True)]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time_s,x,y\n" + BODY


def european(text, delimiter):
    return text.replace(",", delimiter).replace(".", ",")


def with_row(row):
    return CLEAN.replace(ROWS[30], row)


def tabulate(header, *columns):
    rows = (",".join(f"{value:.15g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, rate_hz=None):
        path = tmp_path / "trace.txt"
        if isinstance(content, dict):
            with path.open("wb") as stream:
                np.savez_compressed(stream, **content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        trace = Trace(path, columns, rate_hz)
        return trace, Block.join(list(trace.blocks([1e7] * trace.modes)))

    return read


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": tabulate("Time (µs),X (V),Y (V)", TIME_S * 1e6, SIGNAL.real, SIGNAL.imag).encode("cp1252"),
    "bare CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line feed": CLEAN.rstrip(),
    "semicolons and decimal commas": european(CLEAN, ";"),
    "tabs and decimal commas": european(CLEAN, "\t"),
    "spaces and decimal commas": european(CLEAN, " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', european(CLEAN, ";")).replace(";", ","),
    "spaces with units": "Time (s) X (V) Y (V)\n" + BODY.replace(",", "   "),
    "spaces within names": "Time (s) Demod 1 X (V) Demod 1 Y (V)\n" + BODY.replace(",", " "),
    "header in a comment": "# time_s x y\n" + BODY.replace(",", " "),
    "title and details": "Run 12, 4.2 K\nPoints,60\n1,2,3\n\n" + CLEAN,
    "row of units": tabulate("Time,X,Y\nms,mV,mV", TIME_S * 1e3, SIGNAL.real * 1e3, SIGNAL.imag * 1e3),
    "comments and empty rows": with_row(f"# valve open, 3, 4\n\n,,\n  \n{ROWS[30]}"),
    "repeated header": with_row(f"time_s,x,y\n{ROWS[30]}"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index column": ",time_s,x,y\n" + "".join(f"{index},{row}\n" for index, row in enumerate(ROWS)),
    "column of remarks": CLEAN.replace("x,y", "x,y,remark").replace(ROWS[9], ROWS[9] + ",valve open"),
    "typographic minus": CLEAN.replace("e-", "e−"),
    "zeros after a crash": CLEAN + "\0" * 500,
    "polar": tabulate("t/ms,R [mV],Phase (°)", TIME_S * 1e3, abs(SIGNAL) * 1e3, np.angle(SIGNAL, True)),
    "npz": {"time_s": TIME_S, "x": SIGNAL.real, "y": SIGNAL.imag, "drive_hz": 1e7, "sample": "beam"},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_file_reads_like_a_clean_one(read, content):
    trace, block = read(content)
    assert (trace.kind, trace.sample_rate_hz, trace.notes, block.lost) == ("iq", 1000, [], 0)
    np.testing.assert_allclose(block.time_s, TIME_S, rtol=1e-12)
    np.testing.assert_allclose(block.signal[0], SIGNAL, rtol=1e-11)
    assert (block.drive_hz == 1e7).all()


@given(st.integers(1, len(ROWS[-1]) - 1))
def test_last_row_cut_anywhere_is_left_out_with_a_note(tmp_path_factory, cut):
    path = tmp_path_factory.mktemp("cut") / "trace.csv"
    path.write_text(CLEAN.rstrip()[:-cut], encoding="utf-8")
    trace = Trace(path)
    assert sum(map(len, trace.blocks())) == 59
    assert trace.notes == ["The last row is cut short, and was left out."]


@pytest.mark.parametrize("characters", [64, 333, 1000])
def test_result_does_not_depend_on_where_the_text_is_cut(read, monkeypatch, characters):
    content = with_row("# paused")[:-4]
    whole_trace, whole = read(content)
    monkeypatch.setattr(table, "_PIECE_CHARACTERS", characters)
    trace, block = read(content)
    assert np.array_equal(block.signal, whole.signal)
    assert (len(block), block.lost, trace.notes) == (58, 1, whole_trace.notes)


REFUSED = {
    "no header": (BODY, "--columns=time_s,x,y"),
    "phase with no unit": (tabulate("time_s,phase", TIME_S, TIME_S), "degrees .* or radians"),
    "unknown unit": (CLEAN.replace("time_s", "Time (moons)"), "unit of column 1"),
    "two of a kind": (tabulate("time_s,x,y,X (V)", *[TIME_S] * 4), "both give the x"),
    "x alone": (tabulate("time_s,x", TIME_S, TIME_S), "needs x and y"),
    "mode lacks y": (tabulate("time_s,x_1,y_1,x_2", *[TIME_S] * 4), "every mode"),
    "drive of no mode": (tabulate("time_s,x_1,y_1,x_2,y_2,drive_hz", *[TIME_S] * 6), "which mode"),
    "seven modes": (tabulate("t," + ",".join(f"f_{n}" for n in range(7)), *[TIME_S] * 8), "limit is 6"),
    "no time": (tabulate("x,y", TIME_S, TIME_S), "--rate"),
    "commas for both": (CLEAN.replace(".", ","), "both decimals and columns"),
    "word in a row": (with_row("0.030,about 1e-3,3e-4"), "line 32: 'about 1e-3'"),
    "word in the first row": (CLEAN.replace(ROWS[0], "0,about 1e-3,3e-4"), "line 2: 'about 1e-3'"),
    "short row": (with_row("0.030,1e-3"), "line 32 has 2 cells"),
    "long row": (with_row("0.030,1e-3,3e-4,5"), "line 32 has 4 cells"),
    "units in cells": (CLEAN.replace(",", " s,", 999).replace("time_s s,x s", "t,x"), "not a number"),
    "thousands": (european(CLEAN, ";").replace("0,030;", "1.000,030;"), "thousands"),
    "point among commas": (european(CLEAN, ";").replace("0,030;", "0.030;"), "decimal comma"),
    "second table": (CLEAN + "time_s,y,x\n" + BODY, "second table"),
    "latest first": ("\n".join(["time_s,x,y", *ROWS[::-1], ""]), "only falls"),
    "joined runs": (CLEAN + BODY, "goes back to 0 s at sample 61"),
    "stuck clock": (tabulate("time_s,x,y", TIME_S.clip(0, 0.04), TIME_S, TIME_S), "--columns=-,x,y --rate"),
    "empty": ("", "is empty"),
    "header alone": ("time_s,x,y\n", "no rows of numbers"),
    "no values": (tabulate("time_s,x,y", TIME_S, TIME_S, TIME_S * np.nan), "no sample with a value"),
    "one long line": ("1," * 200_000, "100,000 characters"),
    "transposed": (("1.5," * 999 + "1\n") * 3, "limit is 256"),
    "empty archive": (b"PK\5\6" + bytes(18), "no arrays"),
    "cut archive": (b"PK\3\4" + bytes(99), "damaged"),
    "unequal arrays": ({"time_s": TIME_S, "x": TIME_S, "y": TIME_S[1:]}, "equal length"),
    "complex array": ({"time_s": TIME_S, "x": SIGNAL, "y": TIME_S}, "complex128"),
    "pickled array": ({"time_s": TIME_S, "x": TIME_S.astype(object), "y": TIME_S}, "object"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_unclear_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("row", ["0.030,nan,nan", "0.030,,", "0.030,#N/A,1", "0.030,inf,0", "nan,nan,nan"])
def test_missing_value_keeps_its_row(read, row):
    trace, block = read(with_row(row))
    np.testing.assert_allclose(block.time_s, TIME_S)
    assert np.flatnonzero(np.isnan(block.signal[0])).tolist() == [30]
    *on_the_time, on_the_value = trace.notes
    assert on_the_value == "1 of 60 samples have no value, and count as missing."
    assert len(on_the_time) == row.startswith("nan")


def test_gap_counts_as_lost_samples(read):
    trace, block = read("\n".join(["time_s,x,y", *ROWS[:20], *ROWS[27:]]))
    assert (trace.sample_rate_hz, len(block), block.lost) == (1000, 53, 7)


def test_modes_are_ordered_by_number_and_each_has_its_own_drive(read):
    ones = np.ones(60)
    _, block = read(tabulate("phase_deg_2,drive_hz_2,time_s,phase_rad_1", 90 * ones, 5 * ones, TIME_S, ones))
    assert block.kind == "phase"
    np.testing.assert_allclose(np.angle(block.signal[:, 0]), [1, np.pi / 2])
    assert block.drive_hz[:, 0].tolist() == [1e7, 5]


@pytest.mark.parametrize(
    ("header", "columns"), [("frequency_hz\n", None), ("Resonance freq. (Hz)\n", None), ("", "frequency_hz")]
)
def test_one_column_with_decimal_commas_is_not_two(read, header, columns):
    _, block = read(header + "32768,125\n32768,5\n32767,75\n", columns, 1.0)
    assert block.signal.tolist() == [[32768.125, 32768.5, 32767.75]]


def test_digits_grouped_by_spaces_are_one_number(read):
    _, block = read("0;10 000\u202f000,5\n1;10 000 001,5\n", "time_s,frequency_hz")
    assert block.signal.tolist() == [[10_000_000.5, 10_000_001.5]]


def test_millihertz_is_not_megahertz(read):
    assert read("t (s),f (mHz)\n0,2\n1,3\n")[1].signal[0, 0] == 0.002
    assert read("t (s),f (MHz)\n0,2\n1,3\n")[1].signal[0, 0] == 2e6


def test_dates_count_from_the_first_sample(read):
    rows = [f"2024-03-01 23:59:{second:02}.5,{1e7 + second}" for second in range(0, 60, 2)]
    trace, block = read("\n".join(["Timestamp,Frequency (Hz)", *rows, ""]))
    assert (trace.sample_rate_hz, block.time_s[-1], block.signal[0, -1]) == (0.5, 58, 1e7 + 58)


@pytest.mark.parametrize(
    ("content", "columns", "note"),
    [
        (CLEAN.replace("time_s", "time"), None, "read as time_s"),
        (CLEAN.replace("time_s", "Time (ms)"), "time_s,x,y", "as --columns says"),
        (tabulate("time_s,x,y,NCO freq", *[TIME_S] * 4), None, "'NCO freq' was not used"),
        (tabulate("time_s,x,y,frequency_hz", *[TIME_S] * 4), None, "read as the drive"),
        ("time_s\tfrequency_hz\n0\t32,768\n1\t32,769\n", None, "decimal mark"),
        (tabulate("time_s,x,y", (1.3 * TIME_S).round(3), TIME_S, TIME_S), None, "rounded or jittered"),
        (CLEAN + "Total,1,2\n", None, "starts with 'Total'"),
        ("1,2\n" * 9 + CLEAN, None, "starts on line 11"),
    ],
    ids=[
        "no unit",
        "other unit",
        "unknown drive",
        "frequency as drive",
        "thousands",
        "rounded",
        "total",
        "two tables",
    ],
)
def test_assumption_is_noted(read, content, columns, note):
    assert note in " ".join(read(content, columns)[0].notes)


@pytest.mark.parametrize(
    ("columns", "cause"), [("time_s,x,why", "'why' is not the name"), ("time_s,x,y,-", "4 names")]
)
def test_wrong_columns_are_refused(read, columns, cause):
    with pytest.raises(LayoutError, match=cause):
        read(BODY, columns)


@pytest.mark.parametrize(
    ("name", "option", "samples", "first_hz"),
    [
        ("20190110_ShowCase_PLL_LongTerm.txt", "--columns=time_s,shift_hz", 125_000, -2.26844),
        ("lipid_DMPC_run_2Oct19.txt", "--columns=date,time,frequency_hz,-", 12_251, 10016223.0),
    ],
)
def test_measured_log_is_read_with_the_option_that_its_refusal_gives(data, name, option, samples, first_hz):
    with pytest.raises(LayoutError, match=f"{option}$"):
        Trace(data / "logs" / name)
    block = Block.join(list(Trace(data / "logs" / name, option.removeprefix("--columns=")).blocks()))
    assert (block.kind, len(block), block.signal[0, 0]) == ("frequency", samples, first_hz)
