import numpy as np
import pytest

from akfcore.errors import InputError
from drivers.files import LayoutError, read_sweep, sweep
from tests.characterise.resonators import FREQUENCY_HZ, LINE, noise


@pytest.mark.parametrize(
    ("name", "points", "first_hz", "first_deg"),
    [
        ("20170712_RSN_3_B.txt", 256, 43513.994491, 97.2658),
        ("20190510_LC_05_B001.dat", 256, 69071.859, 90.184158),
    ],
)
def test_table_is_found_under_an_instruments_header(data, name, points, first_hz, first_deg):
    found = read_sweep(data / "sweeps" / name)
    assert (len(found.signal), found.notes) == (points, ())
    assert (found.frequency_hz[0], np.angle(found.signal[0], True)) == pytest.approx((first_hz, first_deg))


@pytest.mark.parametrize("name", ["mcta_1.dat", "mcta_ov.dat", "mctf_1.dat", "example3.txt"])
def test_sweep_with_no_header_is_read_with_the_option_that_its_refusal_gives(data, name):
    path = data / "sweeps" / name
    with pytest.raises(LayoutError, match="--columns=-,frequency_hz,x,y") as refusal:
        read_sweep(path)
    found, columns = read_sweep(path, str(refusal.value).rpartition("=")[2]), np.loadtxt(path).T
    assert np.array_equal(found.frequency_hz, columns[1])
    assert np.array_equal(found.signal, columns[2] + 1j * columns[3])
    assert found.drive is None if len(columns) == 4 else np.array_equal(found.drive, columns[4])


def test_decibels_drive_and_missing_points(tmp_path):
    path = tmp_path / "sweep.csv"
    path.write_text(
        "Freq (GHz),Mag (dB),Phase (deg),drive\n5,-20,90,2\n6,nan,0,2\n7,0,0,3\n", encoding="utf-8"
    )
    found = read_sweep(path)
    assert (found.frequency_hz.tolist(), found.drive.tolist()) == ([5e9, 7e9], [2, 3])
    np.testing.assert_allclose(found.signal, [0.1j, 1], atol=1e-12)
    assert found.notes == ("1 of 3 points have no value, and were left out.",)


def test_sweep_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_POINTS", 10)
    np.savez(tmp_path / "sweep.npz", frequency_hz=np.arange(11), amplitude=np.ones(11))
    with pytest.raises(InputError, match="over 10 points"):
        read_sweep(tmp_path / "sweep.npz")


NOTCH = 30 * (1 - 0.7 * LINE * np.exp(0.3j) + noise(LINE.size, 0.002)) * np.exp(2j)
DECIBELS, DEGREES, RADIANS = 20 * np.log10(abs(NOTCH)), np.angle(NOTCH, deg=True), np.angle(NOTCH)
COUNT = np.arange(LINE.size)


def saved(tmp_path, *columns, header=""):
    np.savetxt(tmp_path / "sweep.txt", np.column_stack(columns), header=header, comments="")
    return tmp_path / "sweep.txt"


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ((FREQUENCY_HZ, NOTCH.real, NOTCH.imag), "frequency_hz,x,y"),
        ((FREQUENCY_HZ, abs(NOTCH), RADIANS), "frequency_hz,amplitude,phase_rad"),
        ((FREQUENCY_HZ, DECIBELS, DEGREES), "frequency_hz,amplitude_db,phase_deg"),
        ((COUNT, FREQUENCY_HZ, DECIBELS - 70, RADIANS), "-,frequency_hz,amplitude_db,phase_rad"),
        ((FREQUENCY_HZ, 1.7e9 + COUNT, abs(NOTCH), DEGREES), "frequency_hz,-,amplitude,phase_deg"),
        ((FREQUENCY_HZ, 4 + noise(LINE.size, 0.01, 1).real, NOTCH.real, NOTCH.imag), "frequency_hz,-,x,y"),
        ((FREQUENCY_HZ, DECIBELS - 70), "frequency_hz,amplitude_db"),
        ((FREQUENCY_HZ, abs(NOTCH)), "frequency_hz,amplitude"),
    ],
)
def test_columns_are_offered_under_the_meaning_that_makes_a_resonance(tmp_path, columns, names):
    with pytest.raises(LayoutError, match=f"--columns={names}$"):
        read_sweep(saved(tmp_path, *columns))


def test_nothing_is_offered_for_numbers_that_hold_no_resonance(tmp_path):
    scatter = noise(LINE.size, 1)
    with pytest.raises(LayoutError) as refusal:
        read_sweep(saved(tmp_path, FREQUENCY_HZ, scatter.real, scatter.imag))
    assert "--columns=" not in str(refusal.value)


def test_decibels_under_a_heading_with_no_unit_are_not_taken_for_volts(tmp_path):
    header = "frequency_hz mag phase_deg"
    with pytest.raises(LayoutError, match=r"decibels.*--columns=frequency_hz,amplitude_db,phase_deg"):
        read_sweep(saved(tmp_path, FREQUENCY_HZ, DECIBELS - 70, DEGREES, header=header))
    (note,) = read_sweep(saved(tmp_path, FREQUENCY_HZ, DECIBELS, DEGREES, header=header)).notes
    assert "frequency_hz,amplitude_db,phase_deg" in note
    assert read_sweep(saved(tmp_path, FREQUENCY_HZ, abs(NOTCH), DEGREES, header=header)).notes == ()


def test_names_that_the_data_contradict_are_obeyed_with_a_warning(tmp_path):
    found = read_sweep(saved(tmp_path, FREQUENCY_HZ, abs(NOTCH), RADIANS), "frequency_hz,x,y")
    np.testing.assert_allclose(found.signal.imag, RADIANS)
    assert "frequency_hz,amplitude,phase_rad" in found.notes[0]


def test_measured_decibels_are_offered_as_such(data):
    with pytest.raises(LayoutError, match=r"--columns=frequency_hz,amplitude_db,phase_deg$"):
        read_sweep(data / "awkward" / "db_guess_S11.txt")


@pytest.mark.parametrize("signal", [NOTCH, abs(NOTCH) + 0j], ids=["x and y", "amplitude"])
def test_saved_sweep_is_read_back_exactly(tmp_path, signal):
    original = sweep.SweepFile(FREQUENCY_HZ, signal, np.full(LINE.size, 0.1), (), COUNT % 7 == 0)
    (tmp_path / "sweep.csv").write_text(sweep.sweep_as_text(original), encoding="utf-8")
    np.testing.assert_equal(vars(read_sweep(tmp_path / "sweep.csv")), vars(original))
    (tmp_path / "shouted.csv").write_text(sweep.sweep_as_text(original).upper(), encoding="utf-8")
    np.testing.assert_equal(vars(read_sweep(tmp_path / "shouted.csv")), vars(original))
