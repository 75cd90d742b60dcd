"""The drivers over VXI-11, which is how an SR860, an SMB100A or a 33500 is usually reached."""

import numpy as np
import pytest

from drivers.lockin import ConnectionLostError
from drivers.visa.generator import VisaGenerator
from drivers.visa.lockin import VisaLockIn
from tests.instruments.conftest import F0_HZ, PEAK_V, resonator
from tests.instruments.vxi11 import Vxi11Server


@pytest.fixture
def connect(cleanup):
    def connect(bench, bare_replies=False, **changes):
        server = cleanup.enter_context(Vxi11Server(bench, bare_replies=bare_replies))
        lockin = VisaLockIn(server.config.replace(**changes), 1)
        cleanup.callback(lockin.close)
        lockin.connect()
        lockin.start()
        return lockin, server

    return connect


@pytest.mark.parametrize("bare_replies", [False, True])
def test_a_lock_in_is_polled_and_steered(serve, connect, bare_replies):
    bench = serve("sr860")
    lockin, _ = connect(bench, bare_replies)
    assert np.abs(lockin.read_block(0.2).signal[0, -10:]) == pytest.approx(PEAK_V, rel=0.05)
    assert lockin.set_frequency(0, F0_HZ - 5) == bench.emulator.oscillator.frequency_hz == F0_HZ - 5


def test_the_stream_comes_from_the_address_of_the_link(serve, connect):
    simulation = resonator()
    bench = serve("sr865a", simulation.replace(modes=[simulation.modes[0].replace(tc_s=30e-6)]))
    lockin, _ = connect(bench, stream=True, stream_port=0)
    block = lockin.read_block(0.05)
    assert (len(block) > 0.05 * 100e3, block.lost, lockin.state().warnings) == (True, 0, ())


def test_a_reading_that_is_not_answered_is_lost_and_the_next_ones_come(serve, connect):
    bench = serve("sr860")
    lockin, _ = connect(bench, timeout_s=0.3)

    def swallow_one(message, reply):
        bench.meddle = lambda message, reply: reply
        return b""

    bench.meddle = swallow_one
    block = lockin.read_block(0.1)
    assert (block.lost, len(block) > 10) == (1, True)


def test_a_peer_that_hangs_up_is_a_lost_connection_and_can_be_connected_again(serve, connect):
    lockin, server = connect(serve("sr860"), timeout_s=0.3)
    server.hang_up()
    with pytest.raises(ConnectionLostError):
        lockin.read_block(0.05)
    assert lockin.connect().channels[0].frequency_hz == F0_HZ


@pytest.mark.parametrize("profile", ["smb100a", "33500"])
def test_a_generator_is_read_moved_and_silenced(serve, add_generators, cleanup, profile):
    (source,) = add_generators(serve("sr830"), profile)
    server = cleanup.enter_context(Vxi11Server(source.bench))
    generator = VisaGenerator(source.config.replace(resource=server.config.resource))
    cleanup.callback(generator.close)
    assert generator.connect().on
    generator.set_frequency(F0_HZ - 5)
    generator.set_output(False)
    assert (generator.state().frequency_hz, source.output.on) == (F0_HZ - 5, False)
