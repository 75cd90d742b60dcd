import numpy as np
import pytest

from drivers.simulator import lockin
from drivers.simulator.lockin import SimulatedLockIn
from tests.engine.rigs import beam


class Clock:
    now_s = 0.0

    def perf_counter(self):
        return self.now_s

    def sleep(self, duration_s):
        self.now_s += duration_s


@pytest.fixture
def paced(monkeypatch):
    monkeypatch.setattr(lockin, "time", clock := Clock())
    simulator = SimulatedLockIn(beam(sample_rate_hz=1e4).simulator)
    simulator.start()
    return simulator, clock


def test_it_keeps_pace_with_the_clock(paced):
    simulator, clock = paced
    blocks = [simulator.read_block(0.01) for _ in range(50)]
    assert clock.now_s == pytest.approx(0.5, abs=0.01)
    assert sum(map(len, blocks)) == pytest.approx(clock.now_s * 1e4, abs=1)


@pytest.mark.parametrize("neglect_s", [3, 36_000])
def test_it_overflows_when_neglected(paced, neglect_s):
    simulator, clock = paced
    before = simulator.read_block(0.01)
    clock.sleep(neglect_s)
    after = simulator.read_block(0.01)
    assert len(after) == 2e4
    assert after.lost == round((after.time_s[0] - before.time_s[-1]) * 1e4) - 1
    assert after.time_s[-1] == pytest.approx(clock.now_s, abs=2e-4)


def test_flat_out_a_seed_gives_the_same_samples():
    signals = []
    for _ in range(2):
        simulator = SimulatedLockIn(beam(landings_per_s=100).simulator, realtime=False)
        simulator.start()
        signals.append(simulator.read_block(0.1).signal)
    assert np.array_equal(*signals)


def test_new_true_values_keep_a_filter_that_was_set_through_the_contract():
    config = beam().simulator
    simulator = SimulatedLockIn(config)
    simulator.set_filter(0, 1, 1e-4)
    simulator.reconfigure(config.replace(landings_per_s=5))
    assert (simulator.state().channels[0].order, simulator.rig.config.landings_per_s) == (1, 5)
