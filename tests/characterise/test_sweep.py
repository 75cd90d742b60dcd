import re

import numpy as np
import pytest

from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.sweep import fit_sweep
from app.sweeps import summarise
from tests.characterise.resonators import (
    DETUNING,
    F0_HZ,
    FAULTS,
    FREQUENCY_HZ,
    HALF_WIDTH_HZ,
    LINE,
    THERE_AND_BACK,
    Q,
    duffing,
    moved,
    noise,
    noisy_duffing,
    rms,
    run,
    run_json,
)


@pytest.mark.parametrize("sign", [1, -1])
def test_applied_fit_turns_the_signal_back_into_the_line(sign):
    signal = 2e-3 * np.exp(2.5j) * (LINE if sign > 0 else LINE.conj()) + (3e-3 - 1e-3j)
    fit = fit_sweep(FREQUENCY_HZ, signal + noise(LINE.size, 2e-7))
    mode = fit.apply(Mode(f0_hz=1.0, q=1.0, order=2, tc_s=1e-5, kd=0.3))
    assert fit.warnings == ()
    assert (mode.f0_hz, mode.q) == (pytest.approx(F0_HZ, abs=0.1), pytest.approx(Q, abs=3))
    assert (mode.phase_sign, mode.order, mode.kd) == (sign, 2, 0.3)
    assert mode.q_uncertainty == fit.q_sigma / fit.q > 0
    np.testing.assert_allclose(mode.normalise(signal), LINE, atol=3e-4)
    np.testing.assert_allclose(fit.curve(FREQUENCY_HZ), signal, atol=3e-7)


@pytest.mark.parametrize("thermal", [0, 5])
def test_sigmas_hold_and_warnings_and_pulls_are_rare_on_random_linear_rigs(thermal):
    rng, scores, alarms = np.random.default_rng(thermal), [], 0
    for seed in range(60):
        f0_hz, q, amplitude_v, size = 10 ** rng.uniform([5, 3, -7, -3.5], [8, 6, 0, -2])
        detuning = rng.uniform(4, 15) * (np.linspace(-1, 1, 101) + rng.uniform(-0.3, 0.3))
        line, phase_rad = 1 / (1 + 1j * detuning), rng.uniform(-3, 3)
        scatter = noise(line.size, size, seed) * np.hypot(1, thermal * abs(line))
        signal = amplitude_v * (np.exp(1j * phase_rad) * line + complex(*rng.normal(size=2)) + scatter)
        fit = fit_sweep(f0_hz * (1 + detuning / (2 * q)), signal)
        alarms += bool(fit.warnings or fit.pull_hz)
        errors = [
            fit.f0_hz - f0_hz,
            fit.q - q,
            fit.amplitude_v - amplitude_v,
            fit.phase0_deg - np.degrees(phase_rad),
        ]
        scores.append(
            np.divide(errors, [fit.f0_sigma_hz, fit.q_sigma, fit.amplitude_sigma_v, fit.phase0_sigma_deg])
        )
    assert alarms <= 1
    # Sixty scores give their rms to 9%, and there are eight such figures.
    np.testing.assert_allclose(rms(scores), 1, atol=0.38)


def test_pull_and_peak_are_found_with_honest_sigmas_up_to_bistability():
    rng, scores, warned = np.random.default_rng(0), [], 0
    for seed in range(24):
        pull = rng.uniform(0.05, 0.75) * rng.choice([-1, 1])
        signal = 1j * noisy_duffing(pull, seed) + 0.4
        fit = fit_sweep(FREQUENCY_HZ, signal if seed % 2 else signal.conj())
        warned += bool(fit.warnings)
        errors = [fit.f0_hz - F0_HZ, fit.q - Q, fit.pull_hz - pull * F0_HZ / Q, fit.amplitude_v - 1]
        scores.append(
            np.divide(errors, [fit.f0_sigma_hz, fit.q_sigma, fit.pull_sigma_hz, fit.amplitude_sigma_v])
        )
        assert fit.pull_sigma_hz < 0.01 * F0_HZ / Q
    assert warned <= 1
    np.testing.assert_allclose(rms(scores), 1, atol=0.6)  # 24 scores give their rms to 15%


def test_applied_fit_sets_the_pull_and_a_later_linear_one_clears_it():
    bent = duffing(DETUNING, -0.5)
    fit = fit_sweep(FREQUENCY_HZ, bent)
    mode = fit.apply(Mode(f0_hz=1.0, q=1.0))
    assert (mode.f0_hz - F0_HZ, mode.pull_hz) == pytest.approx((0, -500), abs=0.01)
    np.testing.assert_allclose(fit.curve(FREQUENCY_HZ), bent, atol=1e-5)
    assert fit_sweep(FREQUENCY_HZ, LINE).apply(mode).pull_hz == 0


@pytest.mark.parametrize("background", [0, 0.3j, -1.5, 40], ids=["peak", "lopsided", "dip", "faint"])
def test_amplitude_alone_gives_f0_and_q_and_says_what_tracking_lacks(background):
    fits = [
        fit_sweep(FREQUENCY_HZ, abs(LINE + background + noise(LINE.size, 0.003, seed))) for seed in range(12)
    ]
    assert rms([(fit.f0_hz - F0_HZ) / fit.f0_sigma_hz for fit in fits]) < 2
    assert rms([(fit.q - Q) / fit.q_sigma for fit in fits]) < 2
    assert np.median([fit.q_sigma for fit in fits]) < 0.01 * Q
    fit = fits[0]
    assert "Tracking will still need the phase" in fit.warnings[0]
    assert np.isnan([fit.phase0_deg, fit.background_x_v]).all()
    mode = fit.apply(Mode(f0_hz=1.0, q=1.0, phase0_deg=30))
    assert (mode.q, mode.phase0_deg) == (fit.q, 30)


def test_steep_background_far_above_the_peak_is_fitted():
    fit = fit_sweep(FREQUENCY_HZ, LINE + 300 + (0.5 + 0.2j) * DETUNING + noise(LINE.size, 0.003))
    assert (fit.q, fit.warnings) == (pytest.approx(Q, rel=0.01), ())
    assert fit.background_slope_v_per_hz == pytest.approx(abs(0.5 + 0.2j) / 500, rel=0.01)


def test_cable_that_turns_the_phase_several_times_is_fitted():
    cable = np.exp(-2j * np.pi * (FREQUENCY_HZ - F0_HZ) * 3e-4)
    fit = fit_sweep(FREQUENCY_HZ, (1 - 0.6 * LINE) * cable + noise(LINE.size, 0.002))
    assert (fit.q, fit.delay_s, fit.amplitude_v) == pytest.approx((Q, 3e-4, 0.6), rel=0.01)
    assert fit.warnings == ()


def test_low_q_gives_the_natural_frequency():
    frequency_hz = np.linspace(40e3, 110e3, 200)
    ratio = frequency_hz / 75e3
    fit = fit_sweep(frequency_hz, 1 / (1 - ratio**2 + 1j * ratio / 3))
    assert (fit.f0_hz, fit.q, fit.amplitude_v, fit.phase0_deg) == pytest.approx((75e3, 3, 3, -90))


@pytest.mark.parametrize("fault", FAULTS)
def test_fault_is_named_whatever_the_noise_and_does_not_spoil_f0_or_q(fault):
    detuning, signal, warning = FAULTS[fault]
    fits = [
        fit_sweep(F0_HZ + HALF_WIDTH_HZ * detuning, signal + noise(signal.size, 0.003, seed))
        for seed in range(8)
    ]
    assert sum(len(fit.warnings) == 1 and warning in fit.warnings[0] for fit in fits) >= 7
    assert rms([(fit.f0_hz - F0_HZ) / fit.f0_sigma_hz for fit in fits]) < 2.5
    assert rms([(fit.q - Q) / fit.q_sigma for fit in fits]) < 2.5
    assert [fit.q for fit in fits] == pytest.approx([Q] * len(fits), rel=0.03)


def test_smooth_distortion_is_never_called_a_jump_and_widens_the_sigma_of_q():
    rng = np.random.default_rng(0)
    for seed in range(8):
        ripple = 1 + 0.04 * np.exp(1j * (rng.uniform(0.5, 1.2) * DETUNING + rng.uniform(0, 7)))
        fit = fit_sweep(FREQUENCY_HZ, LINE * ripple + noise(LINE.size, 0.001, seed))
        assert "jumped" not in " ".join(fit.warnings)
        assert fit.warnings or fit.q == pytest.approx(Q, abs=5 * fit.q_sigma)


@pytest.mark.parametrize(("landings", "largest"), [(8, 0.2), (60, 0.02)], ids=["few large", "many small"])
def test_landings_during_a_sweep_both_ways_are_said_and_leave_q_right(landings, largest):
    rng, size, scores = np.random.default_rng(landings), THERE_AND_BACK.size, []
    for seed in range(8):
        falls = np.zeros(size)
        falls[rng.choice(size, landings, replace=False)] = rng.uniform(0, largest, landings)
        # One lands while the drive turns round, so that there is always something to say.
        falls[size // 2] = 0.1
        _, signal = moved(THERE_AND_BACK, -np.cumsum(falls))
        fit = fit_sweep(F0_HZ + HALF_WIDTH_HZ * THERE_AND_BACK, signal + noise(size, 0.002, seed))
        assert re.search("particle lands|moved meanwhile", " ".join(fit.warnings))
        assert fit.q == pytest.approx(Q, rel=0.03)
        scores.append((fit.q - Q) / fit.q_sigma)
    assert rms(scores) < 2.8


def test_resonance_that_moves_by_linewidths_between_the_passes_is_not_taken_for_two():
    _, signal = moved(THERE_AND_BACK, np.linspace(3, -5, THERE_AND_BACK.size))
    fit = fit_sweep(F0_HZ + HALF_WIDTH_HZ * THERE_AND_BACK, signal + noise(signal.size, 0.003))
    assert (fit.q, len(fit.resonances)) == (pytest.approx(Q, rel=0.02), 1)
    assert "passes disagree" in fit.warnings[0]


def test_one_pass_says_what_drift_its_q_can_bear_and_two_need_not():
    still = fit_sweep(FREQUENCY_HZ, LINE + noise(LINE.size, 0.003))
    _, signal = moved(DETUNING, np.linspace(5 * still.drift_limit_hz / HALF_WIDTH_HZ, 0, LINE.size))
    drifted = fit_sweep(FREQUENCY_HZ, signal + noise(LINE.size, 0.003))
    assert (drifted.q - still.q) / still.q_sigma == pytest.approx(5, abs=0.5)
    assert summarise(still)["Q assumes"].startswith("drift under")
    detuning, signal = moved(THERE_AND_BACK, 0)
    both = fit_sweep(F0_HZ + HALF_WIDTH_HZ * detuning, signal + noise(signal.size, 0.003))
    assert "Q assumes" not in summarise(both)


@pytest.mark.parametrize("sound", ["first", "last"])
def test_line_that_leaves_or_enters_the_range_at_the_turn_is_fitted_in_its_own_pass(sound):
    is_first = np.arange(THERE_AND_BACK.size) < LINE.size
    _, signal = moved(THERE_AND_BACK, np.where(is_first == (sound == "first"), 0, -300))
    fit = fit_sweep(F0_HZ + HALF_WIDTH_HZ * THERE_AND_BACK, signal + noise(signal.size, 0.003))
    assert f"only the {sound} is fitted" in " ".join(fit.warnings)
    assert (fit.q, fit.is_clean) == (pytest.approx(Q, abs=4.5 * fit.q_sigma), False)
    assert fit.q_sigma < 0.01 * Q


def test_overflow_codes_and_dropouts_are_counted_and_left_out():
    signal = LINE + 0.5 + noise(LINE.size, 0.001)
    signal[[5, 60]], signal[[64, 65, 66]] = 9.9e37, 0
    fit = fit_sweep(FREQUENCY_HZ, signal)
    assert fit.q == pytest.approx(Q, rel=0.01)
    assert re.search("2 readings .* overflow.*3 readings .* dropouts", " ".join(fit.warnings))


def test_three_lines_are_warned_of_and_are_not_an_empty_sweep():
    signal = LINE + 0.5 / (1 + 1j * (DETUNING - 5)) + 0.4 / (1 + 1j * (DETUNING + 6))
    fit = fit_sweep(FREQUENCY_HZ, signal + noise(LINE.size, 0.003))
    assert fit.f0_hz == pytest.approx(F0_HZ, abs=100)
    assert re.search("other resonances|second resonance|3 resonances", " ".join(fit.warnings))


@pytest.mark.parametrize(
    "signal",
    [
        0 * LINE,
        noise(LINE.size, 1),
        1 + 0.1 * DETUNING + noise(LINE.size, 0.01),
        np.exp(0.5j * DETUNING) + noise(LINE.size, 0.01),
        1 / (1 + 1j * (DETUNING - 15)) + noise(LINE.size, 1e-4),
    ],
    ids=["silence", "noise", "slope", "cable", "tail"],
)
def test_no_resonance_is_said_and_cannot_be_applied(signal):
    fit = fit_sweep(FREQUENCY_HZ, signal)
    assert np.isnan(fit.f0_hz)
    assert "No resonance" in fit.warnings[-1]
    with pytest.raises(InputError, match="no resonance"):
        fit.apply(Mode(f0_hz=1.0, q=1.0))


def test_overloaded_and_missing_points_are_left_out():
    overload = abs(LINE) > 0.9
    signal = np.where(overload, 5, LINE)
    signal[3] = np.nan
    fit = fit_sweep(FREQUENCY_HZ, signal, overload=overload)
    assert fit.q == pytest.approx(Q)
    assert "clipped" in fit.warnings[0]


def test_coarse_steps_are_warned_of():
    detuning = np.linspace(-100, 101, 101)
    assert "too coarse" in fit_sweep(F0_HZ + detuning, 1 / (1 + 1j * detuning)).warnings[0]


@pytest.mark.parametrize(
    ("frequency_hz", "signal", "cause"),
    [
        (FREQUENCY_HZ[:5], LINE[:5], "at least 12"),
        (FREQUENCY_HZ, LINE[1:], "for each frequency"),
        (DETUNING, LINE, "negative"),
        (FREQUENCY_HZ, 20 * np.log10(abs(LINE)), "decibels"),
    ],
)
def test_unusable_sweep_is_refused(frequency_hz, signal, cause):
    with pytest.raises(InputError, match=cause):
        fit_sweep(frequency_hz, signal)


XY = ("--columns", "-,frequency_hz,x,y")


@pytest.mark.parametrize(
    ("name", "columns", "f0_hz", "linewidth_hz"),
    [
        ("mcta_1.dat", XY, 1097.59, 1.53),
        ("mctf_1.dat", XY, 32135.7, 58),
        ("20190510_LC_05_B001.dat", (), 88544, 88544 / 6.85),
        ("20170712_RSN_3_B.txt", (), 73591, 73591 / 3.18),
    ],
)
def test_measured_sweep_gives_its_known_values(data, capsys, name, columns, f0_hz, linewidth_hz):
    fit = run_json(capsys, data / "sweeps" / name, *columns)
    assert fit["f0_hz"] == pytest.approx(f0_hz, abs=0.02 * linewidth_hz)
    assert fit["linewidth_hz"] == pytest.approx(linewidth_hz, rel=0.04)
    assert fit["warnings"] == []


@pytest.mark.parametrize(
    ("name", "columns", "words"),
    [
        ("mcta_ov.dat", XY[1], ["clipped"]),
        ("example3.txt", XY[1] + ",-", ["nonlinear"]),
        ("example3.txt", XY[1] + ",excitation", ["nonlinear", "several drive levels"]),
    ],
)
def test_faulty_measured_sweep_is_flagged(data, capsys, name, columns, words):
    fit = run_json(capsys, data / "sweeps" / name, "--columns", columns)
    assert all(word in " ".join(fit["warnings"]) for word in words)


@pytest.mark.parametrize(
    ("name", "columns", "f0_hz", "q"),
    [
        ("db_guess_S11.txt", ("--columns", "frequency_hz,amplitude_db,phase_deg"), 7.112934e9, 254_000),
        ("notch_db.s1p", (), 7e9, 20_000),
        ("false_jump_wire.txt", ("--columns", "frequency_hz,x,y"), 1682.31, 4360),
        ("amp_only.csv", (), 1e7, 1e4),
    ],
)
def test_awkward_sweep_gives_one_line(data, capsys, name, columns, f0_hz, q):
    fit = run_json(capsys, data / "awkward" / name, *columns)
    assert fit["f0_hz"] == pytest.approx(f0_hz, abs=0.05 * f0_hz / q)
    assert fit["q"] == pytest.approx(q, rel=0.02)
    assert len(fit["resonances"]) == 1
    assert all(re.search("glitch|amplitude alone", warning) for warning in fit["warnings"])


def test_command_prints_values_with_errors_and_null_for_no_resonance(tmp_path, capsys):
    for name, signal in (("line.csv", LINE + noise(LINE.size, 0.01)), ("flat.csv", noise(LINE.size, 1))):
        rows = np.c_[FREQUENCY_HZ, signal.real, signal.imag]
        np.savetxt(tmp_path / name, rows, delimiter=",", header="frequency_hz,x,y", comments="")
    assert re.search(r"Amplitude +[\d.]+ ± [\d.]+ m?V", run(capsys, tmp_path / "line.csv"))
    flat = run_json(capsys, tmp_path / "flat.csv")
    assert (flat["found"], flat["f0_hz"], flat["q_sigma"]) == (False, None, None)
