import numpy as np
import pytest
from scipy.signal import lfilter

from akfcore import Block, InputError, Tracker, calibrate_from_start, learn_log_noise, learn_noise
from akfcore.tracking import check_q
from benchmarks.trials import Rig, jumps, pair, rms, track, z_scores
from drivers.simulator.particles import Landing

from .test_real_signals import recentred

BEAM = Rig()
RATE_HZ = 1 / BEAM.interval_s
UNKNOWN = BEAM.mode.replace(s_th_per_hz=None, kd=None, wander_hz2_per_s=None)


@pytest.mark.parametrize("wander_hz2_per_s", [0, 100, 10_000])
def test_noise_and_wander_are_learnt_among_jumps(wander_hz2_per_s):
    simulated = BEAM.simulate(1, wander_hz2_per_s=wander_hz2_per_s)
    for index in range(1, 80):
        simulated.land([50 * (-1) ** index], 0.05 * index)
    (mode,) = learn_noise(simulated.advance(200_000), [UNKNOWN], RATE_HZ)
    assert mode.s_th_per_hz == pytest.approx(1e-17, rel=0.15)
    assert mode.kd == pytest.approx(0.3, rel=0.1)
    assert mode.wander_hz2_per_s == pytest.approx(wander_hz2_per_s, rel=0.25)


def test_many_small_jumps_are_not_learnt_as_wander():
    modes = [learn_noise(jumps(BEAM, 200, (4, 6), seed)[0], [UNKNOWN], RATE_HZ)[0] for seed in (1, 2, 3)]
    mode, *_, most = sorted(modes, key=lambda mode: mode.wander_hz2_per_s)
    assert mode.wander_hz2_per_s == 0
    # Chance can leave a little. Jumps of 5 Hz every 20 ms would make 1250 Hz²/s.
    assert most.wander_hz2_per_s < 0.05 * 1250


@pytest.mark.parametrize(
    "given", [{"s_th_per_hz": 1e-17}, {"kd": 0.3}, {"s_th_per_hz": 1e-17, "kd": 0.3}], ids=str
)
def test_what_is_given_is_kept(given):
    (mode,) = learn_noise(jumps(BEAM, 30, (20, 60), seed=1)[0], [UNKNOWN.replace(**given)], RATE_HZ)
    assert dict(mode).items() >= given.items()
    assert (mode.s_th_per_hz * 1e17, mode.kd, mode.wander_hz2_per_s) == pytest.approx((1, 0.3, 0), rel=0.1)


def test_rounding_after_the_filter_is_learnt_as_readout_noise():
    block, step_v = BEAM.simulate(1).advance(50_000), 2e-6
    rounded = Block(block.time_s, np.round(block.signal / step_v) * step_v)
    (mode,) = learn_noise(rounded, [UNKNOWN], RATE_HZ)
    assert mode.readout_noise == pytest.approx(step_v / mode.amplitude_v / np.sqrt(12), rel=0.2)


def test_data_with_nothing_to_learn_are_refused():
    with pytest.raises(InputError, match="too few"):
        learn_noise(BEAM.simulate(1).advance(50), [UNKNOWN], RATE_HZ)
    with pytest.raises(InputError, match="no noise"):
        learn_noise(Block(np.arange(1000), np.ones(1000)), [UNKNOWN], RATE_HZ)
    with pytest.raises(InputError, match="never changes"):
        learn_log_noise(Block(np.arange(1000), np.ones(1000), kind="frequency"), 1)


def test_phase_and_amplitude_come_from_before_the_first_jump():
    block, _ = jumps(BEAM, 20, (20, 500), seed=1)
    (mode,) = calibrate_from_start(block, [UNKNOWN.replace(phase0_deg=0, amplitude_v=1)], RATE_HZ)
    assert mode.phase0_deg == pytest.approx(170, abs=0.1)
    assert mode.amplitude_v == pytest.approx(1e-3, rel=3 * mode.q_uncertainty)
    assert mode.q_uncertainty < 1e-3


def test_a_wrong_q_is_found_offline_and_a_right_one_left_alone():
    (mode,), (note,) = check_q(recentred(20, (0.02, 0.3), q=1.05e4)[0], [BEAM.mode], RATE_HZ)
    assert mode.q == pytest.approx(1.05e4, rel=0.005)
    assert "not 1e+04" in note
    assert check_q(recentred(20, (0.02, 0.3))[0], [BEAM.mode], RATE_HZ) == ((BEAM.mode,), ())


def behind_loop(values, stages):
    for _ in range(stages):
        values = lfilter([0.05], [1, -0.95], values)
    return values


LOGS = {
    "white": lambda steps, noise: steps + noise[0],
    "counter": lambda steps, noise: steps + 3 * np.diff(noise[0], prepend=0) + 0.3 * noise[1],
    "wandering": lambda steps, noise: steps + noise[0] + 0.05 * noise[1].cumsum(),
    "first-order PLL": lambda steps, noise: behind_loop(steps + 3 * noise[0], 1),
    "second-order PLL": lambda steps, noise: behind_loop(steps + 3 * noise[0], 2),
}


@pytest.mark.parametrize("log", LOGS.values(), ids=LOGS)
def test_steps_in_a_log_are_found_with_honest_sigmas(log):
    steps_hz = -10.0 * (np.arange(102_000) // 2000)
    readings_hz = 5e6 + log(steps_hz, np.random.default_rng(1).standard_normal((2, steps_hz.size)))
    block = Block(np.arange(steps_hz.size) / 100, readings_hz, kind="frequency")
    _, events = track(Tracker.for_log(learn_log_noise(block, 100), 100), block)
    pairs = pair(events, [Landing(20.0 * index, (-10.0,)) for index in range(1, 51)], 0.5)
    assert len(pairs) == len(events) == 50
    assert 0.6 < rms(z_scores(pairs)) < 1.4


def test_a_staircase_under_a_closed_loop_is_not_learnt_as_drift_and_wander():
    (mode,) = learn_noise(recentred(100, (0.004, 0.004))[0], [UNKNOWN], RATE_HZ)
    assert mode.wander_hz2_per_s == 0


def test_drift_and_a_ring_up_do_not_spoil_the_calibration():
    simulated = BEAM.simulate(1, drift_hz_per_s=200)
    simulated.modes[0].drive_amplitude_v *= 0.5
    simulated.advance(60)
    simulated.modes[0].drive_amplitude_v *= 2
    simulated.land([-30], 0.1)
    (mode,) = calibrate_from_start(
        simulated.advance(20_000), [UNKNOWN.replace(phase0_deg=0, amplitude_v=1)], RATE_HZ
    )
    assert mode.phase0_deg == pytest.approx(170, abs=0.1)
    assert mode.amplitude_v == pytest.approx(1e-3, rel=1e-3)
