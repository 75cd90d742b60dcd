import contextlib
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from akfcore.errors import InputError
from drivers.files import LayoutError, Trace, read_sweep
from drivers.files.formats import open_source
from tests.files.containers import write_hdf5, write_matlab, write_matlab_73, write_tdms, write_workbook
from tests.files.tables import log_hz, read, write_table

COUNT = 2500
TIME_S = np.arange(COUNT) / 1000
X, Y = np.random.default_rng(0).normal(1e-3, 1e-5, (2, COUNT))
LOG_HZ = log_hz(COUNT)
TICKS = 10**12 + 71_680 * np.arange(COUNT, dtype=np.uint64)
TRACE = {"time_s": TIME_S, "x": X, "y": Y}
ROWS = np.c_[TIME_S, X, Y].tolist()
WAVEFORM = {"wf_increment": 1e-3, "wf_start_offset": 0.0, "unit_string": "mV"}
MATLAB = {"old": write_matlab, "new": write_matlab_73}


SAME = {
    "MATLAB 4": lambda path: write_matlab(path.with_suffix(".mat"), TRACE, format="4"),
    "MATLAB 7": lambda path: write_matlab(
        path, TRACE, do_compression=True, oned_as="column", appendmat=False
    ),
    "MATLAB 7.3": lambda path: write_matlab_73(path, TRACE),
    "HDF5": lambda path: write_hdf5(path, {f"run/{name}": values for name, values in TRACE.items()}),
    "TDMS": lambda path: write_tdms(path, {"Run": [(name, values, {}) for name, values in TRACE.items()]}),
    "TDMS waveform": lambda path: write_tdms(
        path, {"Run": [("X", 1e3 * X, WAVEFORM), ("Y", 1e3 * Y, WAVEFORM)]}
    ),
    "TDMS dates": lambda path: write_tdms(
        path,
        {
            "Run": [
                ("When", np.datetime64("2025-01-01", "us") + 1000 * np.arange(COUNT), {}),
                ("x", X, {}),
                ("y", Y, {}),
            ]
        },
    ),
    "workbook": lambda path: write_workbook(path, {"Run": [list(TRACE), *ROWS]}),
    "workbook with a title": lambda path: write_workbook(
        path,
        {
            "Run": [
                [],
                [None, "Run 12", 4.2],
                [None, "Time", "X", "Y"],
                [None, "s", "V", "V"],
                *([None, *r] for r in ROWS),
            ]
        },
    ),
}


def assert_is_the_trace(block):
    np.testing.assert_allclose(block.time_s, TIME_S, atol=2e-6)
    np.testing.assert_allclose(block.signal, [X + 1j * Y], rtol=1e-12)


@pytest.mark.parametrize("write", SAME.values(), ids=SAME)
def test_container_reads_like_the_text_whatever_its_name(tmp_path, write):
    block, notes = read(write(tmp_path / "trace.bin"))
    assert_is_the_trace(block)
    assert not notes


@pytest.mark.parametrize("write", SAME.values(), ids=SAME)
def test_container_that_is_cut_short_is_refused_or_says_so(tmp_path, write):
    path = write(tmp_path / "trace.bin")
    content = path.read_bytes()
    for share in (0.001, 0.3, 0.9, 0.9999):
        path.write_bytes(content[: int(share * len(content))])
        with contextlib.suppress(InputError):
            block, notes = read(path)
            assert "cut short" in notes
            np.testing.assert_allclose(block.signal[0], (X + 1j * Y)[: len(block)], rtol=1e-12)


@pytest.mark.parametrize("write", MATLAB.values(), ids=MATLAB)
def test_matlab_workspace(tmp_path, write):
    path = tmp_path / "run.mat"
    clutter = {"q": 1e4, "f0": 1e7, "i": 3.0, "amp": "a note, not a column", "image": np.ones((40, 40))}
    assert_is_the_trace(read(write(path, TRACE | clutter))[0])
    assert_is_the_trace(read(write(path, {"run": TRACE, "settings": {"gain": 3.0}}))[0])
    assert_is_the_trace(read(write(path, {"z": X + 1j * Y, "Fs": 1000.0}))[0])
    assert read(write(path, TRACE | {"drive_hz": 1e7}))[0].drive_hz[0, -1] == 1e7
    modes = read(write(path, {"time_s": TIME_S, "frequency_hz": np.c_[LOG_HZ, 2 * LOG_HZ]}))[0]
    assert np.array_equal(modes.signal, [LOG_HZ, 2 * LOG_HZ])
    for matrix in (np.c_[TIME_S, X, Y], np.array([TIME_S, X, Y])):
        with pytest.raises(LayoutError, match=r"--columns=time_s,x,y$"):
            Trace(write(path, {"x": matrix}))
        assert_is_the_trace(read(path, "time_s,x,y")[0])
    with pytest.raises(InputError, match="not of equal length"):
        Trace(write(path, TRACE | {"y": Y[1:]}))
    with pytest.raises(InputError, match="no vectors"):
        Trace(write(path, {"note": "nothing here"}))


SEVERAL = {
    "MATLAB": lambda path: write_matlab(path, {"Blank": TRACE | {"x": Y}, "Sample": TRACE}, appendmat=False),
    "TDMS": lambda path: write_tdms(
        path,
        {
            name: [("time_s", TIME_S, {}), ("x", x, {}), ("y", Y, {})]
            for name, x in (("Blank", Y), ("Sample", X))
        },
    ),
    "workbook": lambda path: write_workbook(
        path, {"Blank": [list(TRACE), *ROWS[:99]], "Sample": [list(TRACE), *ROWS]}
    ),
}


@pytest.mark.parametrize("write", SEVERAL.values(), ids=SEVERAL)
def test_the_user_chooses_between_two_tables_of_data(tmp_path, write):
    path = write(tmp_path / "day")
    with pytest.raises(LayoutError, match=r"'Blank', 'Sample'.*--table"):
        Trace(path)
    assert_is_the_trace(read(path, table="sample")[0])
    with pytest.raises(LayoutError, match="no table 'Other'"):
        Trace(path, table="Other")


def test_workbook_with_notes_dates_and_an_empty_cell(tmp_path):
    start = datetime(2025, 1, 1, 23, 50)
    rows = [[start + timedelta(seconds=second), hz] for second, hz in enumerate(LOG_HZ)]
    rows[9][1], rows[12][1] = None, str(LOG_HZ[12]).replace(".", ",")
    sheets = {
        "Notes": [["Operator", "A"], ["Gain", 3]],
        "Empty": [],
        "Log": [["Time", "Frequency (Hz)"], *rows],
    }
    block, notes = read(write_workbook(tmp_path / "log.xlsx", sheets))
    np.testing.assert_allclose(block.time_s, np.arange(COUNT), atol=1e-3)
    np.testing.assert_allclose(block.signal[0], np.where(np.arange(COUNT) == 9, np.nan, LOG_HZ), rtol=1e-15)
    assert "'Log' was read" in notes


def test_workbook_names_the_row_of_a_bad_cell_and_refuses_a_vast_sheet(tmp_path):
    path = write_workbook(
        tmp_path / "log.xlsx", {"Run": [[], list(TRACE), *ROWS[:40], [0.04, "about 1", 1], *ROWS[41:99]]}
    )
    with pytest.raises(InputError, match="line 43: 'about 1'"):
        Trace(path)
    book = openpyxl.load_workbook(path)
    book["Run"]["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="stray cell"):
        Trace(path)


def test_tdms_channels_at_two_rates_are_not_paired(tmp_path):
    path = write_tdms(
        tmp_path / "run.tdms", {"Run": [("x", X, WAVEFORM), ("y", Y, WAVEFORM | {"wf_increment": 2e-3})]}
    )
    with pytest.raises(InputError, match="different sample rates"):
        Trace(path)


def test_tdms_rate_is_that_of_the_channels_in_use(tmp_path):
    slow = ("Temperature", X[:5], {"wf_increment": 0.5})
    path = write_tdms(
        tmp_path / "run.tdms", {"Run": [slow, ("x", 1e3 * X, WAVEFORM), ("y", 1e3 * Y, WAVEFORM)]}
    )
    assert_is_the_trace(read(path)[0])


AXIS = {"wf_increment": 2.0, "wf_start_offset": 1e6, "wf_xname": "Frequency", "wf_xunit_string": "Hz"}
FREQUENCY_HZ = 1e6 + 2 * np.arange(COUNT)
SWEEPS = {
    "MATLAB": lambda path: write_matlab_73(path, {"frequency_hz": FREQUENCY_HZ, "S21": X + 1j * Y}),
    "TDMS": lambda path: write_tdms(path, {"Sweep": [("x", X, AXIS), ("y", Y, AXIS)]}),
    "workbook": lambda path: write_workbook(
        path, {"S": [["f (Hz)", "X", "Y"], *np.c_[FREQUENCY_HZ, X, Y].tolist()]}
    ),
    "LabOne's MATLAB": lambda path: write_matlab_73(
        path, {"dev1": {"demods": {"sample": ({"grid": FREQUENCY_HZ, "x": X, "y": Y, "timestamp": TICKS},)}}}
    ),
}


@pytest.mark.parametrize("write", SWEEPS.values(), ids=SWEEPS)
def test_containers_hold_sweeps_too(tmp_path, write):
    sweep = read_sweep(write(tmp_path / "sweep"))
    np.testing.assert_allclose([sweep.frequency_hz, sweep.signal], [FREQUENCY_HZ, X + 1j * Y], rtol=1e-12)


def demodulator(rows, offset=0.0):
    return {"timestamp": TICKS[rows], "x": X[rows] + offset, "y": Y[rows], "frequency": 1e7 + 0 * X[rows]}


def test_labone_matlab_files_join_chunks_and_demodulators(tmp_path):
    halves = slice(0, 1000), slice(1000, None)
    new = [{"sample": tuple(demodulator(rows, offset) for rows in halves)} for offset in (0, 1)]
    old = np.array([[(np.array(list(one["sample"]), object),) for one in new]], [("sample", object)])
    for path in (
        write_matlab(tmp_path / "old.mat", {"dev1": {"demods": old}}),
        write_matlab_73(tmp_path / "new.mat", {"dev1": {"demods": new}}),
    ):
        block, _ = read(path)
        np.testing.assert_allclose(block.time_s, np.arange(COUNT) * 71_680 / 60e6)
        assert np.array_equal(block.signal, [X + 1j * Y, X + 1 + 1j * Y])
        assert (block.drive_hz == 1e7).all()


def test_labone_pid_streams(tmp_path):
    for node, values in (
        ("pids_0_stream_shift_avg", LOG_HZ - 1e7),
        ("pids_1_stream_value", LOG_HZ),
        ("plls_0_freqdelta", X),
    ):
        path = write_table(
            tmp_path / f"dev3_{node}_00000.csv", "chunk;timestamp;value", 0 * X, TICKS, values, delimiter=";"
        )
        block, _ = read(path)
        assert (block.kind, Trace(path).holds_shifts) == ("frequency", ("value" not in node,))
        np.testing.assert_allclose([block.time_s, block.signal[0]], [(TICKS - TICKS[0]) / 60e6, values])
    with pytest.raises(LayoutError, match="needs x and y") as refusal:
        Trace(path.rename(tmp_path / "dev3_pids_0_stream_error_00000.csv"))
    assert "--columns=" not in str(refusal.value)


def test_labone_pll_is_a_mode_but_an_amplitude_loop_is_not(tmp_path):
    streams = {
        "0/stream/value": LOG_HZ,
        "0/stream/shift": LOG_HZ - 1e7,
        "1/stream/value": X,
        "1/stream/shift": Y,
    }
    arrays = {f"000/dev1/pids/{node}/value": values for node, values in streams.items()}
    arrays |= {f"000/dev1/pids/{node}/timestamp": TICKS for node in streams}
    arrays |= {f"000/dev1/demods/0/sample/{field}": v for field, v in demodulator(slice(None)).items()}
    path = write_hdf5(tmp_path / "run.h5", arrays)
    with pytest.raises(LayoutError, match="'demods', 'pids'"):
        Trace(path)
    assert np.array_equal(read(path, table="pids")[0].signal, [LOG_HZ])


def test_labone_ticks_that_name_no_instrument_need_the_rate(tmp_path):
    ticks = 10**12 + 2**20 * np.arange(COUNT)
    path = write_table(
        tmp_path / "dev2_pids_0_stream_value.csv", "chunk,timestamp,value", 0 * X, ticks, LOG_HZ
    )
    with pytest.raises(LayoutError, match=r"1716\.614 Sa/s on the UHFLI"):
        Trace(path)
    assert Trace(path, rate_hz=1717).sample_rate_hz == pytest.approx(1.8e9 / 2**20)


NANONIS = "Experiment\t{}\t\nSaved Date\t10.05.2019 14:32:35\t\n{}\n[DATA]\n{}"
CENTRE = "Oscillation Control>Center Frequency (Hz)\t10E+6\t\n"
CHANNELS = (
    "X (m)\tY (m)\tOC D1 Phase (deg)\tOC D1 Amplitude (m)\tOC M1 Freq. Shift (Hz)\tOC M1 Excitation (V)"
)


def test_nanonis_log_is_its_shift_about_the_centre_at_the_stated_period(tmp_path):
    columns = X, Y, Y, X, LOG_HZ - 1e7, X
    header = NANONIS.format("History Data", "Sample Period (ms)\t1\t\n" + CENTRE, CHANNELS)
    block, notes = read(write_table(tmp_path / "history.dat", header, *columns, delimiter="\t"))
    np.testing.assert_allclose([block.time_s, block.signal[0]], [TIME_S, LOG_HZ], rtol=1e-12)
    assert not notes
    header = NANONIS.format("LongTerm Data", "", "Rel. Time (s)\t" + CHANNELS)
    path = write_table(tmp_path / "long.dat", header, TIME_S, *columns, delimiter="\t")
    np.testing.assert_allclose(read(path)[0].signal[0], LOG_HZ - 1e7)
    assert Trace(path).holds_shifts == (True,)
    assert open_source(path).rate_hz is None
