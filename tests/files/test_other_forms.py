"""Forms of each format that are easily misread. Each gives the right numbers, a warning or a refusal."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from akfcore.errors import InputError
from drivers.files import LayoutError, ModeFiles, Trace, read_sweep
from tests.files.containers import (
    MatlabObject,
    write_hdf5,
    write_matlab,
    write_matlab_73,
    write_tdms,
    write_workbook,
)
from tests.files.tables import log_hz, read, whole, write_table

COUNT = 400
TIME_S, LOG_HZ = np.arange(COUNT) / 1000, log_hz(COUNT)
X, Y = np.random.default_rng(0).normal(1e-3, 1e-5, (2, COUNT))
TICKS = 10**12 + 71_680 * np.arange(COUNT, dtype=np.uint64)
RECORDS = np.rec.fromarrays([TIME_S, LOG_HZ], names="time_s,frequency_hz")
START = np.datetime64("2025-01-01T10:00:00", "us")
WAVEFORM = {"wf_increment": 1e-3, "wf_start_offset": 0.0, "wf_start_time": START, "unit_string": "Hz"}
LVM = """LabVIEW Measurement\t
Writer_Version\t2
Separator\tTab
Date\t2025/01/01
Time\t10:00:00.171
***End_of_Header***\t

"""
LVM_SEGMENT = """Channels\t1\t
Samples\t200\t
Date\t2025/01/01\t
Time\t10:00:00.171\t
Y_Unit_Label\tkHz\t
X_Dimension\tTime\t
X0\t0.0000000000000000E+0\t
Delta_X\t0.001000\t
***End_of_Header***\t\t
X_Value\tFrequency\tComment
"""


def write_lvm(path, times):
    rows = [f"{time}\t{hz / 1e3!r}\n" for time, hz in zip(times, LOG_HZ.tolist(), strict=True)]
    path.write_text("".join([LVM, LVM_SEGMENT, *rows[:200], "\n", LVM_SEGMENT, *rows[200:]]), "utf-8")
    return path


def write_numpy(path, save, *array, **arrays):
    with path.open("wb") as stream:
        save(stream, *array, **arrays)
    return path


def write_after_a_header(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        file.update({"time_s": TIME_S, "frequency_hz": LOG_HZ})
    return path


LOGS = {
    "HDF5 records": lambda path: write_hdf5(path, {"log": RECORDS}),
    "HDF5 after a header": write_after_a_header,
    "HDF5 units": lambda path: write_hdf5(
        path, {"t": 1e3 * TIME_S, "f": LOG_HZ / 1e6}, {"t": {"units": "ms"}, "f": {"Unit": np.bytes_("MHz")}}
    ),
    "HDF5 scaled": lambda path: write_hdf5(
        path,
        {"frequency_hz": np.rint(1e7 * (LOG_HZ - 1e7)).astype("i4")},
        {"frequency_hz": {"scale_factor": 1e-7, "add_offset": 1e7}, "/": {"sample_rate": 1000}},
    ),
    "MATLAB struct array": lambda path: write_matlab(path, {"log": RECORDS}, appendmat=False),
    "MATLAB 7.3 struct array": lambda path: write_matlab_73(
        path, {"log": [{"time_s": time_s, "frequency_hz": hz} for time_s, hz in RECORDS.tolist()]}
    ),
    "npy records": lambda path: write_numpy(path, np.save, RECORDS),
    "npz with q and i": lambda path: write_numpy(path, np.savez, frequency_hz=LOG_HZ, fs=1e3, q=1e4, i=3),
    "npz dates": lambda path: write_numpy(
        path, np.savez, time=START + 1000 * np.arange(COUNT), frequency_hz=LOG_HZ
    ),
    "TDMS from DAQmx": lambda path: write_tdms(
        path, {"Run": [("Frequency", LOG_HZ / 1e3, {"wf_increment": 1e-3, "NI_UnitDescription": "kHz"})]}
    ),
    "LVM": lambda path: write_lvm(path, TIME_S),
    "units above the names": lambda path: write_workbook(
        path, {"Run": [["[ms]", "[MHz]"], ["Time", "Frequency"], *np.c_[1e3 * TIME_S, LOG_HZ / 1e6].tolist()]}
    ),
    "letters for other things": lambda path: write_table(
        path, "t (s),T (K),f (Hertz),Q,R (Ohm),I (A)", TIME_S, X, LOG_HZ, 1e4 + X, X, Y
    ),
    "f0 and df": lambda path: write_table(path, "time_s,f0 (Hz),df (Hz)", TIME_S, 0 * X + 1e7, LOG_HZ - 1e7),
    "f and df": lambda path: write_table(path, "time_s,f (Hz),df (Hz)", TIME_S, LOG_HZ, LOG_HZ - 1e7),
}


@pytest.mark.parametrize("write", LOGS.values(), ids=LOGS)
def test_log_reads_like_a_plain_one(tmp_path, write):
    block, notes = read(write(tmp_path / "log"))
    np.testing.assert_allclose(block.time_s, TIME_S, atol=1e-9)
    np.testing.assert_allclose(block.signal, [LOG_HZ], rtol=1e-13)
    assert not notes


def test_lvm_with_no_times_gives_its_step(tmp_path):
    block, notes = read(write_lvm(tmp_path / "log.lvm", [""] * COUNT))
    np.testing.assert_allclose([block.time_s, block.signal[0]], [TIME_S, LOG_HZ], rtol=1e-13)
    assert "0.001 s gave the rate" in notes


def test_complex_arrays_and_i_with_q_are_x_and_y(tmp_path):
    for path in (
        write_numpy(tmp_path / "a.npz", np.savez, time_s=TIME_S, x=X + 1j * Y),
        write_tdms(tmp_path / "a.tdms", {"Run": [("Signal", X + 1j * Y, {"wf_increment": 1e-3})]}),
        write_table(tmp_path / "a.csv", "time_s,I (mV),Q (V)", TIME_S, 1e3 * X, Y),
    ):
        np.testing.assert_allclose(read(path)[0].signal, [X + 1j * Y], rtol=1e-12)


@pytest.mark.parametrize("heading", ["-Δf (Hz)", "f - 10 MHz", "1/f", "Δf/3 (Hz)", "2*f (Hz)"])
def test_a_heading_with_arithmetic_is_neither_read_nor_guessed(tmp_path, heading):
    with pytest.raises(LayoutError) as refusal:
        Trace(write_table(tmp_path / "log.csv", f"time_s,{heading}", TIME_S, LOG_HZ - 1e7))
    assert "--columns=" not in str(refusal.value)


def test_doubtful_units_are_warned_of(tmp_path):
    path = write_table(tmp_path / "log.csv", "time_s,Counter 0 (kHz)", TIME_S, LOG_HZ / 1e3)
    assert "'Counter 0 (kHz)' was read as frequency_hz" in read(path, "time_s,frequency_hz")[1]
    assert not read(path, "time_s,frequency_khz")[1]
    assert "megahertz" in read(write_table(path, "time_s,shift_mhz", TIME_S, X))[1]


def test_headings_that_each_mode_repeats(tmp_path):
    header = "t (s),f (Hz),t (s),f (Hz)"
    with pytest.raises(LayoutError, match=r"--columns=time_s,frequency_hz_1,-,frequency_hz_2$"):
        Trace(write_table(tmp_path / "log.csv", header, TIME_S, LOG_HZ, TIME_S, 2 * LOG_HZ))
    with pytest.raises(LayoutError, match=r"times of their own.*skip one\.$"):
        Trace(write_table(tmp_path / "log.csv", header, TIME_S, LOG_HZ, TIME_S + 0.1, 2 * LOG_HZ))


@pytest.mark.parametrize("write", [write_matlab, write_matlab_73])
def test_matlab_objects_are_named_with_a_remedy(tmp_path, write):
    path, text = tmp_path / "run.mat", MatlabObject("string")
    with pytest.raises(InputError, match=r"runs is a table.*table2struct\(runs"):
        Trace(write(path, {"runs": MatlabObject("table"), "name": text}))
    write(path, {"frequency_hz": LOG_HZ, "t": MatlabObject("datetime"), "name": text})
    with pytest.raises(LayoutError, match=r"t is a datetime.*seconds\(t - t\(1\)\)"):
        Trace(path)
    assert "t is a datetime" in read(path, rate_hz=1000)[1]


def write_waveforms(path, later):
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("Notes", "Gain", X[:3])])
        for part, stated in ((LOG_HZ[:200], WAVEFORM), (LOG_HZ[200:], WAVEFORM | later)):
            writer.write_segment([ChannelObject("Run", "Frequency", part, stated)])
    return path


def test_tdms_waveforms_that_pause_or_change_their_step(tmp_path):
    path = tmp_path / "run.tdms"
    assert not read(write_waveforms(path, {"wf_start_time": START + 200_000}), table="Run")[1]
    assert (
        "pauses between them, of over 59.6 s"
        in read(write_waveforms(path, {"wf_start_time": START + 60_000_000}))[1]
    )
    with pytest.raises(InputError, match=r"changes from 0\.001 to 0\.01"):
        Trace(write_waveforms(path, {"wf_increment": 0.01}))


def test_tdms_waveforms_that_start_apart(tmp_path):
    late = WAVEFORM | {"wf_start_time": START + 100_000}
    channels = [("f1", LOG_HZ, WAVEFORM), ("f2", 2 * LOG_HZ, late)]
    assert "0.1 s apart" in read(write_tdms(tmp_path / "both.tdms", {"Run": channels}))[1]
    files = [Trace(write_tdms(tmp_path / one[0], {"Run": [one]})) for one in channels]
    assert np.array_equal(whole(ModeFiles(files)).signal, [LOG_HZ[100:], 2 * LOG_HZ[:-100]])


def test_tdms_wall_clock_as_text_keeps_its_pause(tmp_path):
    time_s = np.arange(COUNT) + 600 * (np.arange(COUNT) > 99)
    stamps = np.array([str(datetime(2025, 1, 1) + timedelta(seconds=int(one))) for one in time_s])
    path = write_tdms(tmp_path / "run.tdms", {"Run": [("Time", stamps, {}), ("f (Hz)", LOG_HZ, {})]})
    np.testing.assert_allclose(read(path)[0].time_s, time_s)


def write_labone_csv(path, rows, values=LOG_HZ):
    return write_table(path, "chunk;timestamp;value", 0 * X[rows], TICKS[rows], values[rows], delimiter=";")


def labone_stream(chunk, node, rows, values):
    return {f"{chunk:03}/dev1/{node}/timestamp": TICKS[rows], f"{chunk:03}/dev1/{node}/value": values[rows]}


def test_labone_chunks_that_overlap_are_read_once_and_a_restart_is_refused(tmp_path):
    path = tmp_path / "dev1_pids_0_stream_value_avg_00000.csv"
    block, notes = read(write_labone_csv(path, np.r_[0:300, 250:COUNT]))
    np.testing.assert_allclose(block.signal, [LOG_HZ], rtol=1e-14)
    assert "50 samples were saved twice" in notes
    with pytest.raises(LayoutError, match="goes back"):
        Trace(write_labone_csv(path, np.r_[300:COUNT, 0:300]))


def test_labone_chunks_may_come_in_any_order_and_end_anywhere(tmp_path):
    arrays = {}
    for number, cut in enumerate((100, 170)):
        for chunk, rows in enumerate((slice(cut, None), slice(cut))):
            arrays |= labone_stream(chunk, f"pids/{number}/stream/value", rows, (number + 1) * LOG_HZ)
    assert np.array_equal(read(write_hdf5(tmp_path / "run.h5", arrays))[0].signal, [LOG_HZ, 2 * LOG_HZ])


def test_labone_says_where_the_run_goes_on(tmp_path):
    first, last = (
        write_labone_csv(tmp_path / f"dev1_pids_0_stream_value_0000{number}.csv", rows)
        for number, rows in enumerate((slice(200), slice(200, None)))
    )
    assert last.name in read(first)[1]
    assert "go on" not in read(last)[1]


@pytest.mark.parametrize(
    "node", ["pids_1_stream_value", "pids_0_stream_shift_fft_abs_avg", "demods_0_sample_frequency_std"]
)
def test_labone_volts_spectra_and_deviations_are_no_logs(tmp_path, node):
    with pytest.raises(LayoutError, match="needs x and y"):
        Trace(write_labone_csv(tmp_path / f"dev1_{node}_00000.csv", slice(None), X))


def test_labone_frequency_beside_r_and_theta_is_the_drive(tmp_path):
    arrays = {}
    for field, values in {"r": np.hypot(X, Y), "theta": np.arctan2(Y, X), "frequency": 0 * X + 1e7}.items():
        arrays |= labone_stream(0, f"demods/0/sample.{field}.avg", slice(None), values)
    with pytest.raises(LayoutError) as refusal:
        Trace(path := write_hdf5(tmp_path / "run.h5", arrays))
    block, _ = read(path, str(refusal.value).rpartition("--columns=")[2])
    np.testing.assert_allclose(block.signal, [X + 1j * Y])
    assert (block.drive_hz == 1e7).all()


def test_labone_sweeps_of_two_demodulators_are_two_tables(tmp_path):
    arrays = {
        f"000/dev1/demods/{number}/sample/{field}": values
        for number in (0, 2)
        for field, values in {"grid": TIME_S, "x": X + number, "y": Y}.items()
    }
    with pytest.raises(LayoutError, match="'demods/0', 'demods/2'"):
        read_sweep(path := write_hdf5(tmp_path / "sweep.h5", arrays))
    assert np.array_equal(read_sweep(path, table="demods/0").signal, X + 1j * Y)


@pytest.mark.parametrize("header", ["", "Freq(Hz),S21(DB),S21(DEG)"])
def test_a_smooth_line_in_decibels_is_not_passed_over_for_its_phase(tmp_path, header):
    detuning = np.linspace(-10, 10, 101)
    signal = 1e-2 / (1 + 1j * detuning) + 1e-3 + (X + 1j * Y - 1e-3 - 1e-3j)[:101] / 10
    columns = 1e7 + 500 * detuning, 20 * np.log10(abs(signal)), np.angle(signal, deg=True)
    with pytest.raises(LayoutError, match=r"--columns=frequency_hz,amplitude_db,phase_deg$"):
        read_sweep(write_table(tmp_path / "sweep.csv", header, *columns))


def test_touchstone_2_with_the_default_options_is_in_gigahertz(tmp_path):
    header = "[Version] 2.0\n#\n[Number of Ports] 1\n[Network Data]"
    sweep = read_sweep(write_table(tmp_path / "a.ts", header, 1 + TIME_S, X, 0 * X + 90, delimiter=" "))
    np.testing.assert_allclose([sweep.frequency_hz, sweep.signal], [1e9 * (1 + TIME_S), 1j * X])


def test_touchstone_passes_over_what_was_not_measured(tmp_path):
    path = write_table(tmp_path / "a.s2p", "# Hz S RI R 50", 1e7 + TIME_S, X, Y, *[0 * X] * 6, delimiter=" ")
    np.testing.assert_allclose(read_sweep(path).signal, X + 1j * Y)


def test_a_matrix_of_cells_keeps_its_columns(tmp_path):
    both_hz = np.c_[LOG_HZ, 1.5 * LOG_HZ]
    path = write_matlab(tmp_path / "old.mat", {"time_s": TIME_S, "frequency_hz": both_hz.astype(object)})
    assert np.array_equal(read(path)[0].signal, both_hz.T)
    path = write_matlab_73(tmp_path / "new.mat", {"time_s": TIME_S, "frequency_hz": tuple(both_hz.T.flat)})
    with h5py.File(path, "r+") as file:
        file["frequency_hz"] = file.pop("frequency_hz")[:].reshape(2, -1)
    assert np.array_equal(read(path)[0].signal, both_hz.T)


def test_the_unfilled_end_of_an_array_is_left_out(tmp_path):
    arrays = {"time_s": np.pad(TIME_S, (0, 99)), "shift_hz": np.pad(LOG_HZ - LOG_HZ[0], (0, 99))}
    block, notes = read(write_matlab(tmp_path / "run.mat", arrays))
    np.testing.assert_allclose([block.time_s, block.signal[0]], [TIME_S, LOG_HZ - LOG_HZ[0]])
    assert "99 row(s) hold nothing but zeros" in notes


def test_the_rate_that_is_offered_is_that_before_the_clock_failed(tmp_path):
    with pytest.raises(LayoutError, match=r"--rate 1000$"):
        Trace(write_table(tmp_path / "log.csv", "time_s,frequency_hz", TIME_S * (TIME_S < 0.3), LOG_HZ))


@pytest.mark.parametrize("stated", [{"rate": 3.0}, {"fs": 5e6, "sample_rate": 1e3}])
def test_a_doubtful_rate_is_asked_for(tmp_path, stated):
    arrays = {"frequency_hz": LOG_HZ, **stated}
    for path in write_matlab(tmp_path / "a.mat", arrays), write_numpy(tmp_path / "a.npz", np.savez, **arrays):
        with pytest.raises(LayoutError, match="needs the sample rate"):
            Trace(path)


def test_hdf5_fillers_are_missing_and_a_rate_has_its_unit(tmp_path):
    is_filled = (TIME_S > 0.1) & (TIME_S < 0.2)
    arrays = {"shift_hz": np.where(is_filled, -32768, 100 * (LOG_HZ - 1e7)).astype("i2"), "sample_rate": 1.0}
    stated = {"shift_hz": {"scale_factor": 0.01, "_FillValue": -32768}, "sample_rate": {"units": "kHz"}}
    block, _ = read(write_hdf5(tmp_path / "log.h5", arrays, stated))
    np.testing.assert_allclose(block.time_s, TIME_S)
    np.testing.assert_allclose(block.signal[0], np.where(is_filled, np.nan, LOG_HZ - 1e7), atol=0.01)


UNKNOWN_SCALE = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "MapRanges"}
OCTAVE = "# Created by Octave 8.4.0\n# name: f\n# type: matrix\n# rows: 400\n# columns: 1"
REFUSED = {
    "hz or khz": lambda path: write_tdms(
        path, {"Run": [("f (Hz)", LOG_HZ / 1e3, WAVEFORM | {"unit_string": "kHz"})]}
    ),
    "s or ms": lambda path: write_hdf5(
        path, {"time_s": 1e3 * TIME_S, "frequency_hz": LOG_HZ}, {"time_s": {"units": "ms"}}
    ),
    "kind of scale": lambda path: write_tdms(path, {"Run": [("f", X, WAVEFORM | UNKNOWN_SCALE)]}),
    "save -v7": lambda path: write_table(path, OCTAVE, LOG_HZ),
    "has 'x', 'y'": lambda path: write_table(path, "x,y", TIME_S, LOG_HZ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_log_that_would_be_misread_is_refused(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        Trace(REFUSED[cause](tmp_path / "log"), rate_hz=1000)


def test_rounding_that_hides_the_noise_is_warned_of(tmp_path):
    def notes(frequency_hz):
        return read(write_hdf5(tmp_path / "log.h5", {"time_s": TIME_S, "frequency_hz": frequency_hz}))[1]

    landed_hz = LOG_HZ - 21 * (TIME_S // 0.1)
    assert "steps of 8 Hz" in notes((landed_hz + 9e7).astype(np.float32))
    assert "steps of 0.01 Hz" in notes(np.round(1e7 + (landed_hz - 1e7) / 500, 2))
    assert not notes(np.round(2 * landed_hz))
    assert not notes(np.repeat(landed_hz[::4], 4))


def test_a_power_is_not_offered_as_an_amplitude(tmp_path):
    detuning = np.linspace(-10, 10, COUNT)
    frequency_hz, power = 1e7 + 500 * detuning, 1e-3 * X / (1 + detuning**2)
    with pytest.raises(LayoutError, match=r"skip one\.$"):
        read_sweep(write_table(tmp_path / "a.csv", "f (Hz),PSD", frequency_hz, power))
    with pytest.raises(LayoutError, match=r"--columns=frequency_hz,amplitude_db$"):
        read_sweep(write_table(tmp_path / "a.csv", "f (Hz),Power", frequency_hz, 10 * np.log10(power)))


def test_labone_sweep_behind_a_mixer_offers_its_grid(tmp_path):
    detuning = np.linspace(-10, 10, COUNT)
    signal = 1e-2 / (1 + 1j * detuning) + X + 1j * Y
    fields = {"grid": 1e7 + 500 * detuning, "frequency": 0 * X + 5e4, "x": signal.real, "y": signal.imag}
    path = write_hdf5(tmp_path / "a.h5", {f"000/dev1/demods/0/sample/{key}": fields[key] for key in fields})
    with pytest.raises(LayoutError, match=r"--columns=x,y,frequency_hz$"):
        read_sweep(path)
    assert np.array_equal(read_sweep(path, "x,y,frequency_hz").frequency_hz, fields["grid"])
