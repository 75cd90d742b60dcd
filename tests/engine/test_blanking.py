import numpy as np
import pytest

from akfcore.block import Block
from app.engine.blanking import Blanking, least_move_hz
from app.settings import DrivenMode
from drivers.lockin import Channel

MODE = DrivenMode(f0_hz=1e5, q=1000 * np.pi)  # a response time of 10 ms


def blanked_until_s(channel, moved_at_s=None):
    """Of each of two modes, when the first moves just before a run of blocks of 50 ms."""
    blanking = Blanking()
    blanking.moved(0, MODE, channel, lambda: moved_at_s)
    times_s = np.arange(1, 1001).reshape(20, 50) * 1e-3
    block = Block.join([blanking.apply(Block(time_s, np.ones((2, 50)))) for time_s in times_s])
    assert not blanking.blanked
    return [block.time_s[np.isnan(signal)].max(initial=0) for signal in block.signal]


def test_a_generators_move_costs_its_own_mode_the_switching_and_the_ring_down():
    channel = Channel(1e5, 0.1, order=1, tc_s=1e-3, switching_s=0.0205, moves_cost_samples=True)
    assert blanked_until_s(channel) == pytest.approx([0.1 + 0.02 + 12 * (0.01 + 0.001), 0])
    assert blanked_until_s(channel, 0.01) == pytest.approx([0.01 + 0.02 + 12 * (0.01 + 0.001), 0])
    assert least_move_hz(MODE, channel) == pytest.approx(MODE.linewidth_hz / 10)


def test_a_coherent_oscillator_moves_for_free():
    channel = Channel(1e5, 0.1, order=1, tc_s=1e-3, frequency_step_hz=1e-3)
    assert blanked_until_s(channel) == [0, 0]
    assert least_move_hz(MODE, channel) == 1e-3
