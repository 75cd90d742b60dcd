"""Landings of many linewidths: measured from the beat or the signal, or else found by a search."""

from dataclasses import replace

import numpy as np
import pytest

from akfcore.block import Block
from app.cli.practice import measured_mode
from app.engine import Engine, EventLog
from app.pipeline import Pipeline, Setup
from app.recording import Recording
from app.settings import Settings, load_preset
from drivers.simulator.config import SimulatedMode, Simulation
from drivers.simulator.lockin import SimulatedLockIn
from drivers.wiring import Wiring
from tests.engine.rigs import beam, wait_until

OUT_OF_BAND_HZ = -300e3


def membrane(**simulator):
    settings = load_preset("membrane")
    return settings.replace(simulator=settings.simulator.replace(seed=1, landings_per_s=0, **simulator))


def on_both_sides(settings, **values):
    """The simulated device and its calibration, changed alike."""
    modes = [settings.simulator.modes[0].replace(**values)]
    return settings.replace(simulator=settings.simulator.replace(modes=modes)).with_mode(0, **values)


def land(engine, landings):
    for time_s, *shift_hz in landings:
        engine.rig.land(shift_hz, time_s)


def z_scores(events, landings, within_s):
    assert len(events) == len(landings), events
    assert [event.time_s for event in events] == pytest.approx([one[0] for one in landings], abs=within_s)
    errors_hz = np.array([event.shift_hz for event in events]) - [one[1:] for one in landings]
    return errors_hz / [event.sigma_hz for event in events]


def drawn(count, interval_s, linewidths, linewidth_hz):
    rng = np.random.default_rng(0)
    times_s = interval_s * (np.arange(1, count + 1) + rng.uniform(0, 0.3, count))
    return list(zip(times_s, -linewidth_hz * rng.uniform(*linewidths, count), strict=True))


@pytest.mark.parametrize(
    ("settings", "linewidths", "interval_s", "within_s"),
    [(beam(), (8, 20), 0.07, 1e-4), (membrane(), (20, 100), 1.5, 0.02)],
    ids=["beam", "membrane"],
)
def test_far_landings_are_measured_one_after_another(bench, settings, linewidths, interval_s, within_s):
    linewidth_hz = settings.modes[0].linewidth_hz
    engine, landings = bench(settings), drawn(20, interval_s, linewidths, linewidth_hz)
    land(engine, landings)
    events = engine.run(22 * interval_s)
    assert 0.2 < np.sqrt(np.mean(z_scores(events, landings, within_s) ** 2)) < 1.5
    assert np.median([event.sigma_hz[0] for event in events]) < 0.03 * linewidth_hz
    assert [(event.final, event.flags) for event in events] == [(True, ())] * 20
    assert engine.rig.modes[0].drive_hz == pytest.approx(
        engine.rig.modes[0].resonance_hz, abs=linewidth_hz / 10
    )
    assert not engine.said("no lock")


@pytest.mark.parametrize("shift_hz", [-31e3, -70e3, 12e3])
def test_a_beat_that_is_aliased_unseen_or_upward_is_measured_too(bench, shift_hz):
    engine = bench(beam())
    land(engine, [(0.1, shift_hz)])
    assert np.abs(z_scores(engine.run(0.2), [(0.1, shift_hz)], 1e-4)) < 5


def test_a_slow_demodulator_shows_no_beat_and_the_signal_alone_leads_the_way(bench):
    engine = bench(on_both_sides(beam(sample_rate_hz=400), order=2, tc_s=2e-3))
    landings = [(1.0, -9e3), (2.0, -18e3)]
    land(engine, landings)
    events = engine.run(3)
    assert np.abs(z_scores(events, landings, 0.01)).max() < 5
    assert all(event.sigma_hz[0] < 100 and not event.flags for event in events)


def test_under_an_instruments_pll_that_is_still_on_its_way_each_landing_is_one_honest_event():
    """The beats are beyond both the filter and the sample rate, and the PLL takes 50 ms to arrive."""
    true = SimulatedMode(f0_hz=3.1e6, q=3000, order=4, tc_s=50e-6, s_th_per_hz=2e-16)
    settings = Settings(
        simulator=Simulation(modes=[true], sample_rate_hz=14e3, seed=1),
        wiring=Wiring(kind="pll"),
        modes=[measured_mode(true, np.inf)],
    )
    lockin = SimulatedLockIn(settings.simulator, settings.wiring, realtime=False)
    landings = drawn(10, 0.25, (5, 20), settings.modes[0].linewidth_hz)
    land(lockin, landings)
    with Engine(settings, lockin, realtime=False) as engine:
        engine.start(2.9).result()
        wait_until(lambda: not engine.snapshot.running)
    assert np.abs(z_scores(engine.events.all(), landings, 2e-3)).max() < 4.5


def test_small_landings_before_and_after_keep_their_own_sizes(bench):
    engine = bench(beam())
    landings = [(0.1, -40), (0.12, -15e3), (0.16, -25)]
    land(engine, landings)
    events = engine.run(0.3)
    assert np.abs(z_scores(events, landings, 1e-3)).max() < 5
    assert len({event.id for event in events}) == 3


@pytest.mark.parametrize("second_hz", [-30, -400, -12e3])
def test_a_landing_while_the_drive_is_away_is_never_hidden_in_a_small_sigma(bench, second_hz):
    engine = bench(beam())
    land(engine, [(0.102, -15e3), (0.107, second_hz)])
    first, *others = engine.run(0.2)
    assert abs(first.shift_hz[0] + 15e3) < 5 * first.sigma_hz[0]
    if second_hz < -100:
        (second,) = others
        assert "gap" in second.flags
        assert abs(second.shift_hz[0] - second_hz) < 5 * second.sigma_hz[0]


def test_a_second_landing_during_a_slow_ring_down_is_an_event_of_its_own(bench):
    engine, landings = bench(membrane()), [(2.0, -19.0), (2.09, -16.0)]
    land(engine, landings)
    assert np.abs(z_scores(engine.run(3.5), landings, 0.1)).max() < 5


def test_a_calibration_that_is_a_little_off_gives_no_second_event(bench):
    truth = {"q": 1.04e4, "amplitude_v": 1.03e-3, "phase0_deg": 2}
    engine = bench(beam(modes=[truth]).with_mode(0, q_uncertainty=0.05))
    landings = [(0.3, -9e3), (0.6, -17e3)]
    land(engine, landings)
    assert np.abs(z_scores(engine.run(0.7), landings, 1e-3)).max() < 5


def test_a_mode_that_barely_moves_is_sized_beside_one_that_leaves(bench):
    settings = beam(modes=[{}, {"f0_hz": 2.7e7}])
    second = settings.modes[0].replace(f0_hz=2.7e7, frequency_min_hz=None, frequency_max_hz=None)
    engine = bench(settings.replace(modes=[settings.modes[0], second]))
    landings = [(0.1, -12e3, -150.0), (0.2, -900.0, -35e3)]
    land(engine, landings)
    events = engine.run(0.3)
    assert np.abs(z_scores(events, landings, 1e-3)).max() < 5
    assert max(events[0].sigma_hz[1], events[1].sigma_hz[0]) < 30


def test_one_mode_goes_to_its_reading_and_waits_while_another_is_searched_for(bench):
    settings = beam(modes=[{}, {"f0_hz": 6e6}])
    engine = bench(settings.replace(modes=[settings.modes[0], settings.modes[0].replace(f0_hz=6e6)]))
    landings = [(0.1, -12e3, -200e3)]
    land(engine, landings)
    events = engine.run(2.2)
    assert np.abs(z_scores(events, landings, 1e-3)).max() < 5
    first_hz = [write[2] for write in engine.writes_between(0.125, 3) if write[2] > 8e6]
    assert np.abs(np.array(first_hz) - (1e7 - 12e3)).max() < 500


def test_an_open_loop_gets_the_size_and_leaves_the_drive_alone(bench):
    engine = bench(beam().with_loop(law="off"))
    land(engine, [(0.1, -12e3)])
    engine.look(0.25)
    assert np.abs(z_scores(engine.run(0.3), [(0.1, -12e3)], 1e-4)) < 5
    assert engine.lockin.writes == []
    assert any("no lock" in warning for warning in engine.seen[0.25].warnings)


def test_the_move_keeps_to_the_slew_limit(bench):
    engine = bench(beam().with_loop(slew_hz_per_s=100e3))
    land(engine, [(0.1, -12e3)])
    assert np.abs(z_scores(engine.run(0.4), [(0.1, -12e3)], 1e-4)) < 5
    assert np.abs(np.diff([write[2] for write in engine.lockin.writes])).max() < 1001


def test_a_resonance_beyond_reading_is_searched_for_downward_and_the_whole_shift_is_flagged(bench):
    engine = bench(beam())
    land(engine, [(0.1, OUT_OF_BAND_HZ), (0.5, -20e3), (2.4, -30)])
    engine.look(1.3)
    whole, next_one = engine.run(2.6)
    assert np.abs(z_scores([whole, next_one], [(0.1, OUT_OF_BAND_HZ - 20e3), (2.4, -30)], 1e-3)).max() < 5
    assert (set(whole.flags), next_one.flags) == ({"gap", "searched"}, ())
    assert engine.seen[1.3].loops == ("searching",)
    assert max(write[2] for write in engine.writes_between(0.12, 3)) < 1e7


def test_a_search_turns_upward_at_the_limit_and_never_leaves_the_limits(bench):
    engine = bench(beam().with_mode(0, frequency_min_hz=1e7 - 50e3, frequency_max_hz=1e7 + 400e3))
    land(engine, [(0.1, -OUT_OF_BAND_HZ)])
    (event,) = engine.run(2.6)
    assert event.shift_hz[0] == pytest.approx(-OUT_OF_BAND_HZ, abs=5 * event.sigma_hz[0])
    assert min(write[2] for write in engine.lockin.writes) == 1e7 - 50e3


def test_a_search_that_fails_says_so_and_takes_the_drive_home(bench):
    engine = bench(beam().with_mode(0, frequency_min_hz=1e7 - 50e3, frequency_max_hz=1e7 + 50e3))
    land(engine, [(0.1, OUT_OF_BAND_HZ)])
    assert engine.run(2.0) == []
    assert engine.said("did not find it")
    assert engine.rig.modes[0].drive_hz == pytest.approx(1e7, abs=100)


def test_with_no_limits_it_does_not_search_and_says_so(bench):
    engine = bench(beam().with_mode(0, frequency_min_hz=None, frequency_max_hz=None))
    land(engine, [(0.1, OUT_OF_BAND_HZ)])
    assert engine.run(1.6) == []
    assert engine.writes_between(0.12, 2) == []
    assert engine.said("no frequency limits")


def test_a_resonance_that_left_while_nothing_was_tracked_is_found_and_is_no_event(bench):
    engine = bench(beam())
    engine.at(0.1, lambda: engine.set_output(False))
    engine.at(0.2, lambda: engine.set_output(True))
    land(engine, [(0.15, OUT_OF_BAND_HZ), (3.0, -30)])
    assert np.abs(z_scores(engine.run(3.1), [(3.0, -30)], 1e-3)) < 5
    assert engine.said("has a signal again")


def test_a_signal_that_is_only_interrupted_leaves_no_event(bench):
    engine = bench(beam())
    engine.lockin.spoil = lambda block: (
        replace(block, signal=block.signal - block.signal.mean()) if 0.1 < block.time_s[0] < 0.4 else block
    )
    assert engine.run(0.6) == []


def test_a_replay_gives_the_same_events_however_it_is_cut(bench, tmp_path):
    engine = bench(beam())
    land(engine, [(0.05, -30), (0.1, -15e3), (0.107, -9e3), (0.2, -60e3), (0.3, -20)])
    engine.record(tmp_path / "run.h5").result()
    live = engine.run(0.4)
    assert len(live) == 5
    recording = Recording(tmp_path / "run.h5")
    samples = Block.join(list(recording.blocks()))
    for length in (333, len(samples)):
        pipeline, events = Pipeline(Setup(recording.settings, recording.sample_rate_hz)), EventLog()
        for start in range(0, len(samples), length):
            events.add(pipeline.process(samples[start : start + length]))
        events.add(pipeline.finish())
        assert events.all() == live
