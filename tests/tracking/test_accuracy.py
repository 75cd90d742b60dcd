"""Monte Carlo on the physical simulator. 600 jumps keep chance well inside the bounds."""

import numpy as np
import pytest

from akfcore import Detector, Tracker
from benchmarks.trials import Rig, false_alarms, jumps, pair, quiet_but_busy, rms, score, track, z_scores

BEAM = Rig()
RIGS = {
    "beam": BEAM,
    "no filter": Rig(order=0),
    "slow sampling": Rig(1e8, 1e3, h_over_tau=6),
    "high Q": Rig(1e5, 1e6, kd=0.02, h_over_tau=1e-3, order=1),
    "noisy detector": Rig(1e6, 1e5, kd=3, h_over_tau=0.2, order=4),
    "order 8": Rig(order=8, h_over_tau=0.5),
}
each_rig = pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)


def scored(rig, linewidths, seed=1, **options):
    sizes_hz = tuple(size * rig.mode.linewidth_hz for size in linewidths)
    return score(rig, *jumps(rig, 600, sizes_hz, seed), **options)


def assert_honest(result):
    assert result.found == 1
    assert result.false <= 6
    assert 0.92 <= result.coverage <= 0.98
    assert 0.85 <= result.z_rms <= 1.15


@each_rig
def test_small_jumps_are_measured_at_the_bound(rig):
    result = scored(rig, (0.01, 0.1))
    assert_honest(result)
    assert result.error_over_bound <= 1.15


@each_rig
@pytest.mark.parametrize("linewidths", [0.5, 1])
def test_jumps_beyond_the_linear_range_are_measured_at_the_bound(rig, linewidths):
    result = scored(rig, (linewidths, linewidths))
    assert_honest(result)
    if rig.kd < 1:
        assert result.error_over_bound <= 1.3
    else:
        # Off the peak, detection noise weighs more than the simple bound allows for.
        assert result.error_over_limit <= 1.15


@pytest.mark.parametrize("name", ["beam", "slow sampling", "noisy detector"])
def test_learnt_noise_serves_as_well_as_known_noise(name):
    # In some busy runs the learner keeps slow noise that is not there. The sigmas are then wide, not narrow.
    results = [scored(RIGS[name], (0.01, 0.1), seed, learn=True) for seed in (1, 2, 3)]
    assert_honest(max(results, key=lambda result: result.z_rms))
    assert all(result.found == 1 and result.error_over_bound <= 1.25 for result in results)


@pytest.mark.parametrize("seed", range(5))
def test_a_staircase_of_small_jumps_is_not_taken_for_drift(seed):
    simulated = BEAM.simulate(seed)
    for index in range(1, 61):
        simulated.land([-4], 0.02 * index)
    result = score(BEAM, simulated.advance(61_000), simulated.landings)
    assert result.found >= 0.95
    assert result.false == 0


def test_a_long_row_of_faint_jumps_is_followed_promptly_and_never_taken_for_a_ramp():
    rig = Rig(4e7, 5e3, kd=1, h_over_tau=0.5, order=8, tc_over_h=2)
    result = score(rig, *jumps(rig, 1000, (0.004 * rig.mode.linewidth_hz,) * 2, seed=2))
    assert_honest(result)
    # One jump in a hundred that is still unseen when it is judged would make this 1.3.
    assert result.error_over_bound <= 1.4


def test_a_jump_below_the_noise_is_found_by_looking_far_back():
    assert 0.6 < Tracker([BEAM.mode], 1 / BEAM.interval_s).smallest_jump_hz[0] < 1.2
    events = []
    for seed in range(9):
        simulated = BEAM.simulate(seed)
        simulated.land([-1.2], 1.0)
        (event,) = track(Tracker([BEAM.mode], 1 / BEAM.interval_s), simulated.advance(100_000))[1]
        assert event.shift_hz[0] == pytest.approx(-1.2, abs=3 * event.sigma_hz[0])
        events.append((event.detected_at_s - 1, abs(event.time_s - 1)))
    delay_s, onset_error_s = np.median(events, axis=0)
    assert onset_error_s < delay_s / 10


@each_rig
def test_drift_drive_steps_and_gaps_raise_no_event(rig):
    tracker = Tracker([rig.mode], 1 / rig.interval_s)
    assert track(tracker, quiet_but_busy(rig, seed=1))[1] == []
    assert tracker.warnings == ()


@pytest.mark.parametrize("rig", [BEAM, Rig(order=8, tc_over_h=5), Rig(order=1, tc_over_h=30)])
def test_false_alarms_come_at_the_set_rate(rig):
    assert 40 / 3 < false_alarms(rig, 3_000_000, expected=40, seed=1) < 40 * 3


@pytest.mark.parametrize("decay_over_tau", [0.3, 10])
def test_transient_events_are_measured_even_when_shorter_than_the_response(decay_over_tau):
    decay_s = decay_over_tau * BEAM.mode.tau_s
    simulated, rng = BEAM.simulate(1, event_decay_s=decay_s), np.random.default_rng(1)
    for index in range(1, 301):
        simulated.land([-200], 0.02 * index + rng.uniform(0, 1e-3))
    tracker = Tracker([BEAM.mode], 1 / BEAM.interval_s, Detector(event_decay_s=decay_s))
    _, events = track(tracker, simulated.advance(302_000))
    pairs = pair(events, simulated.landings, 1e-4)
    assert len(pairs) == len(events) == 300
    assert 0.8 < rms(z_scores(pairs)) < 1.15
    assert np.median([event.sigma_hz for event in events]) < 10


def test_the_band_is_honest_under_wander():
    mode = BEAM.mode.replace(wander_hz2_per_s=100)
    block = BEAM.simulate(1, wander_hz2_per_s=100).advance(300_000)
    update, events = track(Tracker([mode], 1 / BEAM.interval_s), block)
    assert events == []
    assert 0.93 < np.mean(np.abs(update.frequency_hz - block.true_hz) < 1.96 * update.sigma_hz) < 0.97
