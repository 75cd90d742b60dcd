"""What a real lock-in adds: spikes, gaps, uneven times, a wrong Q, several modes."""

import numpy as np
import pytest
from scipy.signal import lfilter

from akfcore import Block, Detector, Mode, Tracker
from benchmarks.trials import Rig, jumps, pair, rms, track, z_scores
from drivers.simulator.config import Simulation
from drivers.simulator.rig import SimulatedRig

BEAM = Rig()
RATE_HZ = 1 / BEAM.interval_s


def events_in(block, *modes):
    return track(Tracker(modes or [BEAM.mode], RATE_HZ, kind=block.kind), block)[1]


def with_signal(block, signal, **changes):
    return Block(block.time_s, signal, block.drive_hz, **changes)


def only(block, kept):
    return Block(block.time_s[kept], block.signal[:, kept], block.drive_hz[:, kept])


def assert_all_measured(events, landings, within_s=5e-3):
    pairs = pair(events, landings, within_s)
    assert len(pairs) == len(events) == len(landings)
    assert 0.75 < rms(z_scores(pairs)) < 1.25


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("size", [0.01, 0.1, 1, 10])
def test_a_lone_spike_is_not_a_landing(size, filtered):
    block = BEAM.simulate(1).advance(30_000)
    spikes = np.zeros(len(block), complex)
    spikes[1000::1000] = size * BEAM.mode.amplitude_v * np.exp(1j * np.arange(29))
    for _ in range(3 * filtered):
        spikes = lfilter([1 - np.exp(-1)], [1, -np.exp(-1)], spikes)
    assert events_in(with_signal(block, block.signal + spikes)) == []


@pytest.mark.parametrize("size_hz", [20, 1000])
@pytest.mark.parametrize("loss", ["gap", "nan", "overload"])
def test_a_jump_among_missing_samples_is_measured_and_flagged(loss, size_hz):
    block, landings = jumps(BEAM, 300, (size_hz, size_hz), seed=1)
    lost = (np.arange(len(block)) + 50) % 1000 < 100
    damaged = {
        "gap": only(block, ~lost),
        "nan": with_signal(block, np.where(lost, np.nan, block.signal)),
        "overload": with_signal(block, np.where(lost, 1, block.signal), overload=lost),
    }
    events = events_in(damaged[loss])
    assert_all_measured(events, landings)
    assert all("gap" in event.flags for event in events)


def test_the_live_estimate_does_not_overshoot_while_a_crossing_awaits_its_fit():
    block, _ = jumps(BEAM, 100, (100, 100), seed=1)
    update = Tracker([BEAM.mode], RATE_HZ).process(block)
    assert np.abs(update.frequency_hz - block.true_hz)[0, 100:].max() < 3 * 100


def test_a_landing_that_meets_a_move_of_the_drive_is_not_taken_for_a_wrong_q():
    simulated = BEAM.simulate(2)
    parts = [simulated.advance(1000)]
    for index in range(30):
        simulated.land([-200])
        parts.append(simulated.advance(250))
        simulated.set_drive(0, simulated.modes[0].resonance_hz)
        if index == 20:
            simulated.land([-15])
        parts.append(simulated.advance(750))
    tracker = Tracker([BEAM.mode], RATE_HZ)
    events = track(tracker, Block.join(parts))[1]
    assert len(pair(events, simulated.landings, 1e-3)) == len(events) == 31
    assert tracker.warnings == ()


def test_a_pull_adds_no_noise_behind_a_slow_demodulator():
    swept = {"f0_hz": 12e6, "q": 4400, "order": 2, "tc_s": 1e-3, "pull_hz": 1050, "amplitude_v": 1e-3}
    truth = {"s_th_per_hz": 1e-18, "kd": 0.3, "wander_hz2_per_s": 0}
    simulated = SimulatedRig(Simulation(modes=[swept | truth], sample_rate_hz=2000, seed=1))
    for index in range(200):
        simulated.land([-40 * (-1) ** index], 0.5 * (index + 1))
    every, polled = simulated.advance(202_000), slice(None, None, 14)
    block = Block(every.time_s[polled], every.signal[:, polled], every.drive_hz[:, polled])
    events = track(Tracker([Mode(**swept, **truth)], 2000 / 14), block)[1]
    assert 0.8 < rms(z_scores(pair(events, simulated.landings, 0.1))) < 1.2


def test_a_jump_just_before_the_end_must_reach_the_threshold_like_any_other():
    def events_after(size_hz, age):
        simulated = BEAM.simulate(1)
        simulated.land([-size_hz], (2048 - age) * BEAM.interval_s)
        return track(Tracker([BEAM.mode], RATE_HZ, Detector(threshold=200)), simulated.advance(2048))[1]

    for age in range(8, 70, 4):
        assert len(events_after(500, age)) == 1
        # Its statistic is about 100.
        assert not events_after(13 * (50 / age) ** 0.5, age)


def test_uneven_timestamps_cost_nothing_but_their_samples():
    fine = Rig(h_over_tau=BEAM.h_over_tau / 8, tc_over_h=8)
    block, landings = jumps(fine, 100, (20, 300), seed=1)
    kept = np.cumsum(np.random.default_rng(1).integers(3, 14, len(block) // 9))
    block = only(block, kept)
    landings = [landing for landing in landings if landing.time_s < block.time_s[-500]]
    assert_all_measured(events_in(block, fine.mode)[: len(landings)], landings)


def test_phase_alone_serves_where_there_is_no_amplitude():
    block, landings = jumps(BEAM, 100, (20, 700), seed=1)
    assert_all_measured(
        events_in(with_signal(block, np.exp(1j * np.angle(block.signal)), kind="phase")), landings
    )


def test_background_and_phase_sign_are_undone():
    block, _ = jumps(BEAM, 5, (20, 700), seed=1)
    mode = BEAM.mode.replace(phase0_deg=-170, phase_sign=-1, background_x_v=0.02, background_y_v=-0.01)
    mirrored = events_in(with_signal(block, block.signal.conj() + mode.background_v), mode)
    assert [e.shift_hz[0] for e in mirrored] == pytest.approx([e.shift_hz[0] for e in events_in(block)])


def test_a_vanished_signal_raises_no_event():
    block = BEAM.simulate(1).advance(30_000)
    signal = block.signal.copy()
    signal[:, 10_000:20_000] -= BEAM.mode.peak_v
    assert events_in(with_signal(block, signal)) == []


def test_the_band_widens_while_samples_are_missing():
    block = BEAM.simulate(1).advance(10_000)
    block = with_signal(block, block.signal, overload=np.arange(10_000) >= 5000)
    update = Tracker([BEAM.mode.replace(wander_hz2_per_s=1000)], RATE_HZ).process(block)
    assert update.sigma_hz[0, -1] == pytest.approx(10, rel=0.05)


def test_an_event_s_id_does_not_pass_to_a_larger_one_that_follows_closely():
    simulated = BEAM.simulate(1)
    for index in range(1, 41):
        simulated.land([30 * (-1) ** index], 0.02 * index)
        simulated.land([300 * (-1) ** index], 0.02 * index + 2e-5 * (15 + index))
    events = events_in(simulated.advance(42_000))
    assert len(events) >= 78
    assert all(event.time_s <= event.detected_at_s for event in events)


def test_close_landings_are_both_found_and_flagged():
    simulated = BEAM.simulate(1)
    for time_s in 0.1, 0.1005, 0.2:
        simulated.land([-100], time_s)
    events = events_in(simulated.advance(15_000))
    assert [event.flags for event in events] == [("overlap",), ("overlap",), ()]
    assert np.abs(z_scores(pair(events, simulated.landings, 1e-4))).max() < 3


@pytest.mark.parametrize("seed", range(5))
def test_a_change_of_drift_is_recognised_before_it_makes_a_flood(seed):
    simulated = BEAM.simulate(seed)
    before = simulated.advance(30_000)
    simulated.modes[0].config = simulated.modes[0].config.replace(drift_hz_per_s=-2000)
    block = Block.join([before, simulated.advance(10_000)])
    update, events = track(Tracker([BEAM.mode], RATE_HZ), block)
    assert update.withdrawn
    assert all(event.time_s < 0.62 for event in events)
    assert abs(update.frequency_hz - block.true_hz)[0, -1] < 3 * update.sigma_hz[0, -1]


def recentred(count, linewidths, seed=1, **truth):
    """Jumps, each followed by a step of the drive onto the resonance."""
    simulated, rng = BEAM.simulate(seed, **truth), np.random.default_rng(seed)
    parts = [simulated.advance(1000)]
    for _ in range(count):
        simulated.land([-rng.uniform(*linewidths) * BEAM.mode.linewidth_hz])
        parts.append(simulated.advance(250))
        simulated.set_drive(0, simulated.modes[0].resonance_hz)
        parts.append(simulated.advance(750))
    return Block.join(parts), simulated.landings


def test_each_jump_of_three_linewidths_is_one_event():
    block, landings = recentred(100, (3, 3))
    assert_all_measured(events_in(block), landings, 1e-4)


def test_a_wrong_q_is_corrected_by_recentring_and_reported():
    # The events of one run share the error that is left in Q, so it takes many runs to judge their sigmas.
    scores = []
    for seed in range(25):
        block, landings = recentred(20, (0.02, 0.3), seed, q=1.05e4)
        tracker = Tracker([BEAM.mode], RATE_HZ)
        events = track(tracker, block)[1]
        scores.append(z_scores(pair(events, landings, 5e-3)))
        assert len(events) == len(scores[-1]) == len(landings)
        (warning,) = tracker.warnings
        assert "Q or the amplitude is set too low" in warning
    assert 0.75 < rms(np.array(scores)) < 1.25


def test_the_uncertainty_of_q_enters_the_sigma_until_the_drive_moves():
    mode = BEAM.mode.replace(q_uncertainty=0.002)
    (open_loop,) = events_in(jumps(BEAM, 1, (500, 500), seed=1)[0], mode)
    (closed,) = events_in(recentred(1, (0.5, 0.5))[0], mode)
    assert open_loop.sigma_hz[0] > 0.9 * 0.002 * 500 > closed.sigma_hz[0]


def test_the_estimate_s_own_jitter_teaches_nothing_of_q():
    simulated = BEAM.simulate(1, wander_hz2_per_s=100)
    tracker = Tracker([BEAM.mode.replace(wander_hz2_per_s=300, q_uncertainty=0.02)], RATE_HZ)
    for _ in range(1000):
        simulated.set_drive(0, tracker.process(simulated.advance(500)).frequency_hz[0, -1])
    simulated.land([-200])
    _, (event,) = track(tracker, simulated.advance(2000))
    assert event.shift_hz[0] == pytest.approx(-200, abs=3 * event.sigma_hz[0])


def test_one_landing_is_one_event_even_for_a_mode_that_barely_moved():
    modes = [BEAM.mode, BEAM.mode.replace(f0_hz=2.76e7, q=6e3, order=2)]
    config = BEAM.simulate(1).config
    second = config.modes[0].replace(f0_hz=2.76e7, q=6e3, order=2)
    simulated = SimulatedRig(config.replace(modes=[config.modes[0], second]))
    for index in range(1, 101):
        simulated.land([-30, -0.1] if index % 2 else [0.1, 80], 0.02 * index)
    assert_all_measured(events_in(simulated.advance(101_000), *modes), simulated.landings)


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ({"s_th_per_hz": 4e-17}, "noisier"),
        ({"s_th_per_hz": 1e-18}, "quieter"),
        ({"order": 2}, "order and time constant"),
        ({"wander_hz2_per_s": 3}, "wanders"),
        ({"amplitude_v": 0.8e-3}, "off the calibrated"),
    ],
)
def test_a_misfit_is_reported_with_its_cause(truth, cause):
    tracker = Tracker([BEAM.mode], RATE_HZ)
    tracker.process(BEAM.simulate(1, **truth).advance(300_000))
    assert cause in tracker.warnings[0]


def test_two_landings_that_merge_into_one_event_are_flagged():
    simulated = BEAM.simulate(1)
    for index in range(1, 21):
        for delay_s in 0, 140e-6:
            simulated.land([200 * (-1) ** index], 0.02001 * index + delay_s)
    assert {event.flags for event in events_in(simulated.advance(21_000))} == {("overlap",)}


def test_noise_set_far_too_low_raises_the_threshold_until_the_flood_ends():
    simulated, tracker = BEAM.simulate(1, s_th_per_hz=1e-15), Tracker([BEAM.mode], RATE_HZ)
    usual = tracker.threshold
    assert len(tracker.process(simulated.advance(50_000)).events) < 300
    assert tracker.threshold > 4 * usual
    assert "noisier" in tracker.warnings[0]
    simulated.modes[0].config = simulated.modes[0].config.replace(s_th_per_hz=1e-17)
    tracker.process(simulated.advance(50_000))
    assert tracker.threshold == usual


def test_a_jump_found_long_before_a_slow_resonator_responds_is_one_event():
    slow = Rig(1e5, 1e6, kd=3, h_over_tau=1e-3, order=2)
    simulated = slow.simulate(1)
    for index in range(1, 101):
        simulated.land([0.005 * (-1) ** index], 20_000.3 * index * slow.interval_s)
    _, events = track(Tracker([slow.mode], 1 / slow.interval_s), simulated.advance(2_020_000))
    assert_all_measured(events, simulated.landings, slow.mode.tau_s)


def test_small_jumps_with_the_loop_open_teach_nothing_of_q():
    block, landings = jumps(BEAM, 200, (10, 10), seed=1)
    events = events_in(block, BEAM.mode.replace(q_uncertainty=0.05))
    assert np.mean([abs(event.shift_hz[0]) for event in events]) == pytest.approx(10, rel=0.01)
    assert min(event.sigma_hz[0] for event in events) > 0.45
    assert len(events) == len(landings)


def test_a_resonator_that_rings_up_at_the_start_raises_no_event():
    simulated = BEAM.simulate(1)
    simulated.output_on = False
    simulated.advance(1000)
    simulated.output_on = True
    assert events_in(simulated.advance(5000)) == []


@pytest.mark.parametrize("rig", [Rig(quieter=100), Rig(h_over_tau=0.5, order=4, tc_over_h=8)])
def test_a_jump_s_own_ringing_is_no_second_event(rig):
    block, landings = jumps(rig, 50, (3000, 3000), seed=1)
    assert_all_measured(
        track(Tracker([rig.mode], 1 / rig.interval_s), block)[1], landings, 100 * rig.interval_s
    )


def test_large_landings_behind_a_slow_filter_do_not_add_up_to_a_drift():
    rig = Rig(4e7, 5e3, kd=1, h_over_tau=0.5, order=8, tc_over_h=2)
    simulated = rig.simulate(1)
    parts = [simulated.advance(2000)]
    for _ in range(100):
        simulated.land([-rig.mode.linewidth_hz], simulated.time_s + 0.4 * rig.interval_s)
        parts.append(simulated.advance(200))
        simulated.set_drive(0, simulated.modes[0].resonance_hz)
        parts.append(simulated.advance(1800))
    _, events = track(Tracker([rig.mode], 1 / rig.interval_s), Block.join(parts))
    assert_all_measured(events, simulated.landings, 100 * rig.interval_s)
