import math
from dataclasses import replace

import numpy as np
import pytest

from akfcore.loop import Loop, SlowLoop
from akfcore.mode import Mode
from drivers.simulator.config import SimulatedMode, Simulation
from drivers.simulator.rig import SimulatedRig

F0_HZ, LINEWIDTH_HZ = 1e7, 1e3
MODE = Mode(f0_hz=F0_HZ, q=1e4, amplitude_v=1e-3, order=3, tc_s=20e-6)


class Closed:
    """The loop round the simulated reference beam, whose response time is 16 samples."""

    def __init__(self, loop, *, samples=50, latency_s=1e-3, tc_s=20e-6, step_hz=0.0, mode=MODE, **options):
        config = Simulation(
            modes=[SimulatedMode(tc_s=tc_s, pull_hz=mode.pull_hz)], write_latency_s=latency_s, seed=0
        )
        self.rig, self.controller = SimulatedRig(config), SlowLoop(F0_HZ)
        self.loop, self.mode, self.samples, self.step_hz = loop, mode.replace(tc_s=tc_s), samples, step_hz
        self.options = options

    def run(self, blocks, spoil=lambda block: block):
        """The frequencies written, as offsets from f0."""
        written = []
        for _ in range(blocks):
            block = self.rig.advance(self.samples)
            request_hz = self.controller.step(
                spoil(block),
                0,
                self.mode,
                self.loop,
                resolution_hz=self.step_hz,
                estimate_hz=block.true_hz[0, -1],
                **self.options,
            )
            if request_hz is not None:
                actual_hz = round(request_hz / self.step_hz) * self.step_hz if self.step_hz else request_hz
                self.rig.set_drive(0, actual_hz)
                self.controller.wrote(actual_hz)
                written.append(actual_hz - F0_HZ)
        return np.array(written)


@pytest.mark.parametrize("law", ["pi", "akf"])
@pytest.mark.parametrize("samples", [1, 16, 300])
@pytest.mark.parametrize("latency_blocks", [0, 20])
@pytest.mark.parametrize("tc_s", [20e-6, 200e-6])
def test_it_locks_again_after_three_linewidths_at_any_bandwidth(law, samples, latency_blocks, tc_s):
    loop = Loop(law=law, bandwidth_hz=1e6)
    closed = Closed(loop, samples=samples, latency_s=latency_blocks * samples / 50e3, tc_s=tc_s)
    closed.run(5)
    closed.rig.land([-3 * LINEWIDTH_HZ])
    written = closed.run(150 + 1500 // samples)
    assert np.abs(written[-30:] + 3 * LINEWIDTH_HZ).max() < 0.03 * LINEWIDTH_HZ
    assert written.min() > -4 * LINEWIDTH_HZ
    assert closed.controller.hold is None


@pytest.mark.parametrize("q", [0.6e4, 3e4])
def test_a_wrong_q_leaves_it_stable_behind_a_long_latency(q):
    closed = Closed(Loop(law="pi", bandwidth_hz=1e6), latency_s=0.01, mode=MODE.replace(q=q))
    closed.rig.land([-200])
    assert np.abs(closed.run(400)[-50:] + 200).max() < 5


@pytest.mark.parametrize("law", ["pi", "akf"])
def test_the_bandwidth_is_that_of_a_first_order_response(law):
    closed = Closed(Loop(law=law, bandwidth_hz=1 / (math.tau * 0.05)))
    closed.run(3)
    closed.rig.land([-100])
    assert closed.run(50)[-1] == pytest.approx(-100 * (1 - 1 / math.e), abs=2)


@pytest.mark.parametrize("law", ["pi", "akf"])
def test_it_holds_the_phase_at_the_setpoint(law):
    closed = Closed(Loop(law=law, setpoint_deg=30))
    closed.run(100)
    assert np.angle(closed.rig.advance(500).signal.mean(), deg=True) == pytest.approx(30, abs=0.3)


def test_closing_the_loop_off_resonance_gives_no_bump():
    closed = Closed(Loop(law="off", bandwidth_hz=1))
    closed.rig.land([-300])
    assert closed.run(20).size == 0
    closed.loop = closed.loop.replace(law="pi")
    assert np.abs(np.diff(closed.run(20), prepend=0)).max() < 300 * math.tau * 1e-3 * 1.1


def test_the_slew_limit_bounds_every_move():
    closed = Closed(Loop(law="pi", slew_hz_per_s=2000))
    closed.rig.land([-300])
    written = closed.run(250)
    assert np.abs(np.diff(written, prepend=0)).max() < 2.0001
    assert written[-1] == pytest.approx(-300, abs=2)
    assert written.min() > -303


def test_a_long_stay_at_a_limit_winds_nothing_up():
    closed = Closed(Loop(law="pi"), limits_hz=(F0_HZ - 100, F0_HZ + 100))
    closed.rig.land([-400])
    assert closed.run(300).min() == -100
    assert closed.controller.hold == "at limit"
    closed.rig.land([400])
    assert abs(closed.run(20)[-1]) < 3
    assert closed.controller.hold is None


@pytest.mark.parametrize("shift_hz", [-150, -450, -1000])
def test_a_coarse_oscillator_does_not_hunt(shift_hz):
    closed = Closed(Loop(law="pi"), step_hz=300)
    closed.rig.land([shift_hz])
    closed.run(100)
    assert closed.run(300).size == 0
    assert abs(closed.rig.modes[0].drive_hz - F0_HZ - shift_hz) < 0.75 * 300


def test_moves_within_the_dead_band_are_not_written():
    closed = Closed(Loop(law="pi", dead_band_hz=20))
    closed.rig.land([-15])
    assert closed.run(100).size == 0


@pytest.mark.parametrize(
    ("spoil", "hold"),
    [
        (lambda block: replace(block, overload=True), "overload"),
        (lambda block: replace(block, signal=block.signal * np.nan), "no data"),
        (lambda block: replace(block, signal=block.signal * 0.01), "no lock"),
    ],
)
def test_a_bad_signal_holds_the_drive_until_it_is_good_again(spoil, hold):
    closed = Closed(Loop(law="pi"))
    closed.run(5)
    closed.rig.land([-200])
    assert closed.run(120, spoil).size == 0
    assert closed.controller.hold == hold
    assert closed.run(60)[-1] == pytest.approx(-200, abs=3)


def test_a_few_samples_left_out_round_each_move_neither_stop_the_loop_nor_warn():
    def leave_out(count):
        return lambda block: replace(block, signal=np.where(np.arange(50) < count, np.nan, block.signal))

    closed = Closed(Loop(law="pi"))
    closed.run(5)
    closed.rig.land([-200])
    assert closed.run(60, leave_out(10))[-1] == pytest.approx(-200, abs=3)
    assert closed.run(3, leave_out(50)).size == 0
    assert closed.controller.hold is None


def test_feedthrough_alone_does_not_lead_the_drive_away():
    closed = Closed(Loop(law="pi"))
    closed.run(5)
    written = closed.run(200, lambda block: replace(block, signal=np.full(block.signal.shape, 0.5e-3j)))
    assert closed.controller.hold == "no lock"
    assert np.abs(written).max() < 2 * LINEWIDTH_HZ


@pytest.mark.parametrize("law", ["pi", "akf"])
@pytest.mark.parametrize("pull_hz", [750, -750])
@pytest.mark.parametrize("setpoint_deg", [0, 45, -45])
def test_a_spring_at_the_onset_of_bistability_is_held_at_the_setpoint(law, pull_hz, setpoint_deg):
    loop = Loop(law=law, setpoint_deg=setpoint_deg, bandwidth_hz=1e6)
    closed = Closed(loop, mode=MODE.replace(pull_hz=pull_hz))
    closed.run(5)
    closed.rig.land([-2 * LINEWIDTH_HZ])
    closed.run(100)
    assert np.angle(closed.rig.advance(500).signal.mean(), deg=True) == pytest.approx(setpoint_deg, abs=1)
    assert closed.controller.hold is None


@pytest.mark.parametrize("law", ["pi", "akf"])
def test_a_source_whose_moves_cost_samples_follows_a_landing_in_one_move(law):
    closed = Closed(Loop(law=law), samples=500, step_hz=100, few_moves=True)
    closed.run(3)
    closed.rig.land([-600], closed.rig.time_s + 4e-3)
    assert closed.run(20) == pytest.approx([-600])
