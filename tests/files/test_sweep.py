import numpy as np
import pytest

from akfcore.errors import InputError
from drivers.files import LayoutError, read_sweep, sweep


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
    np.savez(tmp_path / "sweep.npz", frequency_hz=np.arange(11), x=1.0, y=1.0)
    with pytest.raises(InputError, match="over 10 points"):
        read_sweep(tmp_path / "sweep.npz")
