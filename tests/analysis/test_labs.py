"""Logs and traces from a simulator that is not this project's, with only a sweep's values given."""

import numpy as np
import pytest

from benchmarks.trials import rms

SWEPT = "--f0 25e6 --q 5000 --order 3 --tc 80e-6 --phase0 40.107 --amplitude 20e-6"


@pytest.mark.parametrize(
    ("name", "options", "within_s", "most_error_hz"),
    [
        ("array", "", 0.375, 1.25 * 12),
        ("busy", "", 0.05, 1.25 * 0.70),
        ("faint", "", 0.05, 1.25 * 7.3),
        ("pi_loop", "", 0.02, 1.25 * 4.3),
        ("flicker", SWEPT, 0.002, 1.25 * 4.9),
        ("hum", SWEPT, 0.002, 1.8 * 0.58),
        ("duffing", f"{SWEPT} --pull 2500", 0.002, 2.8 * 0.58),
    ],
    ids=lambda value: value if str(value).isidentifier() else "",
)
def test_landings_are_found_near_the_reachable_error(data, nemscope, name, options, within_s, most_error_hz):
    events = nemscope("analyze", data / "labs" / f"{name}.npz", *options.split(), "--json")[1]["events"]
    truth = np.loadtxt(data / "labs" / f"{name}_truth.csv", delimiter=",", skiprows=1)
    times_s, shifts_hz, sigmas_hz = (
        np.array([event[key] for event in events]) for key in ("time_s", "shift_hz", "sigma_hz")
    )
    distances_s = np.abs(times_s[:, None] - truth[:, 0])
    is_due = truth[:, -1] == 1
    is_found = is_due & (distances_s.min(axis=0) < within_s)
    assert is_found.sum() >= 0.97 * is_due.sum()
    assert np.mean(distances_s.min(axis=1) > within_s) <= 0.01

    own = distances_s.argmin(axis=0)[is_found]
    errors_hz = shifts_hz[own] - truth[is_found, 1:-1]
    assert rms(errors_hz[:, 0]) < most_error_hz
    held = np.abs(errors_hz) < 1.96 * sigmas_hz[own]
    # So few landings fix the share only to within its binomial error.
    assert held.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / held.size))
