"""Busy logs, flicker, lines, a pull, shared noise and a changing night, with nothing given but a sweep's."""

import re
from dataclasses import replace

import numpy as np
import pytest

from akfcore import Block, Detector, Mode, Tracker, learn_log_noise, learn_noise
from akfcore.tracking import check_q
from benchmarks.devices import BLANKS, DEVICES, Device, judge
from benchmarks.peers import two_windows
from benchmarks.trials import Rig, collect, rms, track
from drivers.simulator.log import Logger, follow, simulate_log
from drivers.simulator.particles import Landing

BEAM = Rig()
RATE_HZ = 1 / BEAM.interval_s
UNKNOWN = BEAM.mode.replace(s_th_per_hz=None, kd=None, wander_hz2_per_s=None)


def assert_true_numbers(result):
    """Some hundred landings fix the rms z-score to 7%, and share part of their error through the drift."""
    assert result.found >= 0.97
    assert result.false <= 1 + 0.01 * result.events
    clean = [not event.flags for event in result.found_events]
    assert 0.7 < rms((result.errors_hz / result.sigmas_hz)[clean]) < 1.35
    assert result.coverage > 0.85


@pytest.mark.parametrize("name", DEVICES)
def test_landings_are_found_with_honest_sigmas(name):
    assert_true_numbers(DEVICES[name].run(seed=1))


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_noise_before_a_moving_average_is_learnt_at_any_scale(scale):
    logger = Logger(bandwidth_hz=30, reading_noise_hz=scale, averaged=5)
    device = Device([{"s_th_per_hz": 0}], 400, 12_000, 110, (30 * scale, 150 * scale), 3.6, logger)
    assert_true_numbers(device.run(seed=1))


def test_a_loop_that_overshoots_within_a_few_readings_is_learnt():
    logger = Logger(bandwidth_hz=150, damping=0.45, zero_hz=170, reading_noise_hz=0.3)
    assert_true_numbers(
        Device([{"s_th_per_hz": 1e-17}], 1000, 10_000, 80, (20, 100), 2.4, logger).run(seed=1)
    )


def test_huge_landings_one_in_ten_readings_of_a_counter_have_honest_sigmas_even_where_flagged():
    device = Device(
        [{"s_th_per_hz": 0}], 10, 3000, 10, (60, 240), logger=Logger(gated=True, reading_noise_hz=1)
    )
    result = device.run(seed=1)
    assert_true_numbers(result)
    assert np.mean(np.abs(result.errors_hz) > 4 * result.sigmas_hz) < 0.02


@pytest.mark.parametrize("onsets", [(100.2, 102.8), (100.5, 103.95), (100.93,)])
def test_close_landings_in_a_counter_s_log_are_neither_merged_nor_split(onsets):
    device = Device(
        [{"s_th_per_hz": 0}], 1, 3000, 50, (60, 240), logger=Logger(gated=True, reading_noise_hz=1)
    )
    noise = learn_log_noise(device.simulate(seed=1)[0], 1)
    time_s = np.arange(1.0, 200)
    readings_hz = np.random.default_rng(1).normal(1e7, 1, len(time_s))
    readings_hz -= 150 * (time_s[:, None] - onsets).clip(0, 1).sum(axis=1)
    events = track(Tracker.for_log(noise, 1), Block(time_s, readings_hz, kind="frequency"))[1]
    assert [event.shift_hz[0] for event in events] == pytest.approx([-150] * len(onsets), abs=5)


@pytest.mark.parametrize(
    ("logger", "response", "spacing"),
    [
        (Logger(counter_noise_hz=1), 0, 979.0),
        (Logger(bandwidth_hz=26), 6, 203.3),
        (Logger(bandwidth_hz=20, damping=0.64, zero_hz=15, reading_noise_hz=1), 13, 419.3),
    ],
)
def test_equal_landings_at_regular_times_are_no_part_of_the_response(logger, response, spacing):
    device = Device(
        [{"s_th_per_hz": 1e-17, "flicker": 1e-7}], 1000, 24_000, spacing, (0, 0), response, logger
    )
    landings = [Landing(onset / 1000, (-150.0,)) for onset in np.arange(150, 23_800, spacing)]
    block = simulate_log(device.config(seed=1), logger, device.samples, landings)
    result = judge(track(device.tracker(block, Detector()), block)[1], landings, device.apart_s)
    assert result.events == len(result.errors_hz) == len(landings)
    assert abs(np.mean(result.errors_hz / result.sigmas_hz)) < 0.4 + 3 / len(landings) ** 0.5


def test_landings_that_come_in_bursts_are_not_taken_for_the_pieces_of_one():
    device = Device([{"s_th_per_hz": 1e-17}], 1000, 20_000, 200, (0, 0), 6, Logger(bandwidth_hz=26))
    rng = np.random.default_rng(1)
    onsets = np.arange(200, 19_800, 300) + rng.uniform(0, 100, 66)
    onsets = np.sort(np.append(onsets, onsets[::2] + rng.uniform(8, 22, 33)))
    landings = [Landing(onset / 1000, (-rng.uniform(100, 300),)) for onset in onsets]
    block = simulate_log(device.config(seed=1), device.logger, device.samples, landings)
    result = judge(track(device.tracker(block, Detector()), block)[1], landings, device.apart_s)
    assert result.events == pytest.approx(len(landings), abs=1 + 0.01 * len(landings))
    assert np.median(result.sigmas_hz) < 1
    assert_true_numbers(result)


def test_a_steep_drift_is_not_taken_for_a_last_digit():
    device = Device([{"s_th_per_hz": 0, "drift_hz_per_s": -40}], 1, 6000, 50, (200, 400))
    assert_true_numbers(replace(device, logger=Logger(reading_noise_hz=1)).run(seed=1))


def test_faint_particles_that_come_and_go_are_not_taken_for_the_log_s_own_steps():
    rng = np.random.default_rng(1)
    jumps_hz, onsets = np.zeros(30_000), np.arange(200, 29_800, 200) + rng.integers(0, 140, 148)
    jumps_hz[onsets] = rng.choice([-1, 1], 148) * rng.uniform(1.2, 2.6, 148)
    block = Block(np.arange(30_000.0), rng.normal(1e7, 1, 30_000) + jumps_hz.cumsum(), kind="frequency")
    events = track(Tracker.for_log(learn_log_noise(block, 1), 1), block)[1]
    assert_true_numbers(judge(events, [Landing(n, (jumps_hz[n],)) for n in onsets], 30))


def test_the_fit_beats_two_windows_on_a_busy_log():
    device = DEVICES["first-order PLL, flicker"]
    block, landings = device.simulate(seed=2)
    ours = judge(track(device.tracker(block, Detector()), block)[1], landings, device.apart_s)
    plain = judge(two_windows(block, device.response), landings, device.apart_s)
    assert ours.found >= plain.found > 0.5
    assert ours.error_hz < 0.85 * plain.error_hz


def test_flicker_and_lines_are_learnt_at_their_true_size():
    device = DEVICES["lock-in, four lines"]
    device = replace(device, modes=[device.modes[0] | {"flicker": 5e-8}])
    block, _ = device.simulate(seed=1)
    (channel,) = device.tracker(block, Detector()).channels
    assert channel.noise.flicker_hz2**0.5 == pytest.approx(0.6, rel=0.35)
    found = sorted((line.frequency_hz, line.rms_hz) for line in channel.noise.lines if line.frequency_hz)
    frequencies_hz, rms_hz = np.transpose(found)
    # The pump's line wobbles by 0.2 Hz rms.
    assert frequencies_hz == pytest.approx([1.9, 23.7, 60, 180], abs=3 * 0.2)
    assert rms_hz * 2**0.5 == pytest.approx([10, 5, 8, 3], rel=0.2)


def test_the_band_is_honest_under_flicker_and_hum():
    simulated = BEAM.simulate(1, flicker=1e-7)
    simulated.reconfigure(simulated.config.replace(lines=[{"frequency_hz": 50, "swing_hz": 10}]))
    block = simulated.advance(200_000)
    update = Tracker(learn_noise(block, [UNKNOWN], RATE_HZ), RATE_HZ).process(block)
    assert 0.92 < np.mean(np.abs(update.frequency_hz - block.true_hz) < 1.96 * update.sigma_hz) < 0.985


def test_shared_noise_enters_the_covariance_and_independent_noise_does_not():
    shared = DEVICES["modes that share 90% of their noise"]
    result = shared.run(seed=2)
    whitened = [
        np.linalg.solve(np.linalg.cholesky(event.covariance_hz2), errors_hz)
        for event, errors_hz in zip(result.found_events, result.errors_hz, strict=True)
    ]
    assert np.std(whitened, axis=0) == pytest.approx([1, 1], abs=0.27)
    assert np.median([event.correlation[0][1] for event in result.found_events]) > 0.8
    assert not any(event.correlation for event in replace(shared, more={}).run(seed=2).found_events)


@pytest.mark.parametrize(
    "change", [{"s_th_per_hz": 1e-16}, {"flicker": 3e-7}, {"s_th_per_hz": 1e-18}], ids=str
)
def test_learnt_noise_follows_a_sudden_change(change):
    simulated = BEAM.simulate(1)
    tracker = Tracker(learn_noise(simulated.advance(100_000), [UNKNOWN], RATE_HZ), RATE_HZ)
    updates = [tracker.process(simulated.advance(40_000))]
    simulated.reconfigure(simulated.config.replace(modes=[simulated.config.modes[0].replace(**change)]))
    for index in range(100):
        simulated.land([60 * (-1) ** index], simulated.time_s + 1.5 + 0.04 * index)
    updates += [tracker.process(simulated.advance(280_000)), tracker.finish()]
    assert_true_numbers(judge(collect(updates), simulated.landings, 1e-3))
    assert tracker.warnings == ()


def test_a_line_that_starts_during_the_run_is_learnt():
    simulated = BEAM.simulate(1)
    tracker = Tracker(learn_noise(simulated.advance(100_000), [UNKNOWN], RATE_HZ), RATE_HZ)
    updates = [tracker.process(simulated.advance(40_000))]
    simulated.reconfigure(simulated.config.replace(lines=[{"frequency_hz": 47, "swing_hz": 5}]))
    updates += [tracker.process(simulated.advance(200_000)), tracker.finish()]
    assert 47 in [round(line.frequency_hz) for line in tracker.channels[0].noise.lines]
    assert all(event.time_s < 3.6 for event in collect(updates))


def test_a_log_that_starts_blank_learns_its_response_from_the_first_steps():
    device = DEVICES["second-order PLL, noise after it"]
    noise = learn_log_noise(device.simulate(seed=1, blank=True)[0], device.rate_hz)
    block, landings = device.simulate(seed=2)
    tracker = Tracker.for_log(noise, device.rate_hz)
    assert judge(track(tracker, block)[1], landings, device.apart_s).found >= 0.97
    assert tracker.channels[0].response.settling_s == pytest.approx(1 / (2 * np.pi * 20 * 0.6), rel=0.2)


def test_a_stated_response_is_kept():
    device = DEVICES["PI loop that overshoots"]
    block, landings = replace(device, samples=40_000).simulate(seed=1)
    stated = Mode(f0_hz=1e7, q=1, pll_bandwidth_hz=50, pll_damping=0.5, pll_zero_hz=50)
    noise = learn_log_noise(block, device.rate_hz, stated=[stated] * 2)
    assert (
        noise[0].response.describe()
        == "a second-order loop of 50 Hz with a damping of 0.5 and a zero at 50 Hz"
    )
    assert_true_numbers(
        judge(track(Tracker.for_log(noise, device.rate_hz), block)[1], landings, device.apart_s)
    )


def test_a_busy_run_lets_in_fainter_landings_unless_that_is_switched_off():
    # The onset of so faint a landing is unsure by several samples, which counts as a response time here.
    device = Device(
        [{"s_th_per_hz": 0, "flicker": 1e-7}], 100, 60_000, 100, (3, 12), 2, Logger(reading_noise_hz=1)
    )
    block, landings = device.simulate(seed=1)
    noise, results = learn_log_noise(block, 100), []
    for admit in True, False:
        tracker = Tracker.for_log(noise, 100, Detector(admit_faint=admit))
        results.append(judge(track(tracker, block)[1], landings, device.apart_s))
        assert any("faint landings" in notice for notice in tracker.notices) == admit
    assert results[0].found > results[1].found + 0.05
    assert results[0].false_share < 0.01


@pytest.mark.parametrize("name", ["rounded counter", "flicker", "gated counter"])
def test_blank_logs_keep_the_set_rate_of_false_alarms(name):
    device, events = BLANKS[name], 0
    for seed in range(20):
        block, _ = device.simulate(seed, blank=True)
        events += len(track(device.tracker(block, Detector(false_alarms_per_hour=0.72)), block)[1])
    assert 40 / 3 < events < 40 * 3


def duffing_with_no_pull_stated():
    device = DEVICES["lock-in, pull of 0.7 linewidth"]
    block, _ = replace(device, samples=60_000, sizes_hz=(200, 600)).simulate(seed=1)
    true = device.config(0).modes[0]
    mode = Mode(**true.model_dump(include={"f0_hz", "q", "amplitude_v", "order", "tc_s"}))
    return block, learn_noise(block, [mode], device.rate_hz), device.rate_hz


def test_drive_moves_reveal_a_pull_that_was_not_stated():
    block, modes, rate_hz = duffing_with_no_pull_stated()
    tracker = Tracker(modes, rate_hz)
    track(tracker, block)
    assert any("pull" in warning for warning in tracker.warnings)
    (mode,), notes = check_q(block, modes, rate_hz)
    assert mode.pull_hz == pytest.approx(1400, rel=0.1)
    assert any("a pull of" in note for note in notes)


@pytest.mark.parametrize("samples", [1, 3, 10])
def test_a_brief_dip_in_a_log_is_found_or_counted_with_its_time(samples):
    readings_hz = np.random.default_rng(1).normal(5e6, 1, 4000)
    readings_hz[2500 : 2500 + samples] -= 60
    block = Block(np.arange(4000.0), readings_hz, kind="frequency")
    tracker = Tracker.for_log(learn_log_noise(block, 1), 1)
    times_s = [event.time_s for event in track(tracker, block)[1]]
    assert any(abs(time_s - 2500) < 2 for time_s in times_s) or "at 2500" in str(tracker.notices)


def test_smooth_dips_that_come_again_and_again_are_found_or_counted():
    time_s, centres_s = np.arange(6000.0), np.arange(400, 5800, 450)
    readings_hz = np.random.default_rng(1).normal(5e6, 1, len(time_s))
    readings_hz -= 60 * np.exp(-(((time_s[:, None] - centres_s) / 14) ** 2)).sum(axis=1)
    block = Block(time_s, readings_hz, kind="frequency")
    tracker = Tracker.for_log(learn_log_noise(block, 1), 1)
    told_s = [event.time_s for event in track(tracker, block)[1]]
    told_s += map(
        float, re.findall(r"\d+\.?\d*", " ".join(notice.split(", at ")[-1] for notice in tracker.notices))
    )
    assert np.abs(np.subtract.outer(told_s, centres_s)).min(axis=0).max() < 150


def test_what_comes_after_a_given_time_can_be_left_out():
    simulated = BEAM.simulate(1)
    simulated.land([-30], 0.05)
    block = simulated.advance(10_000)
    block.signal[:, 5000:] *= 1j
    tracker = Tracker([BEAM.mode], RATE_HZ)
    (event,) = collect([tracker.process(block), tracker.finish(before_s=0.1)])
    assert event.final
    assert event.shift_hz[0] == pytest.approx(-30, abs=4 * event.sigma_hz[0])


def test_six_modes_are_tracked_together():
    modes = [{"f0_hz": 1e7 * (1 + n), "flicker": 3e-8} for n in range(6)]
    assert_true_numbers(Device(modes, 5e4, 60_000, 1500, (20, 60), 5).run(seed=1))


def test_steps_added_to_a_measured_oscillator_are_found(data):
    log_hz, rng = np.loadtxt(data / "logs" / "ocxo_frequency.txt"), np.random.default_rng(1)
    onsets, sizes_hz = (
        np.sort(rng.choice(np.arange(50, 19_900), 400, replace=False)),
        -rng.uniform(6e-3, 1e-2, 400),
    )
    for onset, size_hz in zip(onsets, sizes_hz, strict=True):
        log_hz[onset:] += size_hz
    block = Block(np.arange(len(log_hz)), log_hz, kind="frequency")
    events = track(Tracker.for_log(learn_log_noise(block, 1), 1), block)[1]
    assert_true_numbers(
        judge(events, [Landing(t - 0.5, (hz,)) for t, hz in zip(onsets, sizes_hz, strict=True)], 2.5)
    )


def test_steps_added_to_a_measured_pll_log_through_its_response_are_found(data):
    text = (data / "logs" / "20190110_ShowCase_PLL_LongTerm.txt").read_text()
    time_s, log_hz = np.array(text.split(), float).reshape(-1, 2).T
    rng, jumps_hz = np.random.default_rng(1), np.zeros(len(log_hz))
    onsets = np.sort(rng.choice(np.arange(500, len(log_hz) - 500), 100, replace=False))
    jumps_hz[onsets] = -rng.uniform(300, 900, len(onsets))
    # Its noise shows a loop of 0.8 Hz, and then a mean over 101 readings.
    followed_hz = follow(jumps_hz.cumsum(), Logger(bandwidth_hz=0.8), 0.01)
    log_hz += np.convolve(followed_hz, np.full(101, 1 / 101))[: len(log_hz)]
    block = Block(time_s, log_hz, kind="frequency")
    events = track(Tracker.for_log(learn_log_noise(block, 100), 100), block)[1]
    assert_true_numbers(judge(events, [Landing(time_s[n], (jumps_hz[n],)) for n in onsets], 2.5))
