"""What every driver promises."""

import math

import numpy as np
import pytest

from akfcore.block import Block
from drivers.lockin import InstrumentError
from drivers.simulator.lockin import SimulatedLockIn
from drivers.visa.lockin import VisaLockIn
from drivers.zurich.config import ZurichConfig
from drivers.zurich.lockin import ZurichLockIn
from tests.instruments.conftest import EMULATORS, F0_HZ, PEAK_V, Q, resonator
from tests.instruments.fake_labone import HARDWARE, SERIAL


@pytest.fixture(params=["simulator", *HARDWARE, *EMULATORS])
def lockin(request, labone, serve, cleanup):
    if request.param in HARDWARE:
        labone(request.param)
        lockin = ZurichLockIn(ZurichConfig(device=SERIAL, hf2=request.param == "HF2LI"), 1)
    elif request.param in EMULATORS:
        lockin = VisaLockIn(serve(request.param).config, 1)
    else:
        lockin = SimulatedLockIn(resonator(), realtime=False)
    cleanup.callback(lockin.close)
    lockin.connect()
    return lockin


def settled(lockin):
    lockin.read_block(0.1)
    return lockin.read_block(0.1).signal[0].mean()


def test_connecting_finds_the_instrument_as_it_was(lockin):
    state = lockin.state()
    (channel,) = state.channels
    assert state.identity
    assert state.output_on
    assert channel.steerable
    assert channel.frequency_hz == pytest.approx(F0_HZ, abs=1e-4)
    assert (channel.amplitude_v, channel.order, channel.tc_s) == pytest.approx((0.1, 2, 1e-3))


def test_setters_return_what_the_state_then_shows(lockin):
    rate_hz = lockin.set_sample_rate(77)
    order, tc_s = lockin.set_filter(0, 4, 0.0104)
    frequency_hz = lockin.set_frequency(0, 32770.4321)
    amplitude_v = lockin.set_amplitude(0, 0.0507)
    state = lockin.state()
    (channel,) = state.channels
    assert (state.sample_rate_hz, channel.order, channel.tc_s) == (rate_hz, order, tc_s)
    assert (channel.frequency_hz, channel.amplitude_v) == pytest.approx(
        (frequency_hz, amplitude_v), rel=1e-12
    )
    assert (rate_hz, order, tc_s, amplitude_v) == pytest.approx((77, 4, 0.0104, 0.0507), rel=0.05)
    assert abs(frequency_hz - 32770.4321) <= channel.frequency_step_hz / 2


def test_an_amplitude_is_never_rounded_up(lockin):
    for wanted_v in np.random.default_rng(0).uniform(0.005, 0.9, 20):
        taken_v = lockin.set_amplitude(0, wanted_v)
        assert wanted_v - 0.002 < taken_v <= wanted_v
        assert lockin.state().channels[0].amplitude_v == pytest.approx(taken_v, rel=1e-12)


def test_a_value_that_is_no_value_is_refused_and_changes_nothing(lockin):
    before = lockin.state()
    for bad in (math.nan, math.inf, -1.0):
        for setter in (lockin.set_frequency, lockin.set_amplitude):
            with pytest.raises(InstrumentError):
                setter(0, bad)
        with pytest.raises(InstrumentError):
            lockin.set_sample_rate(bad)
        with pytest.raises(InstrumentError):
            lockin.set_filter(0, 3, bad)
    with pytest.raises(InstrumentError):
        lockin.set_filter(0, 9, 0.1)
    assert lockin.state() == before


def test_time_rises_from_zero_at_each_start(lockin):
    rate_hz = lockin.state().sample_rate_hz
    for _ in range(2):
        lockin.start()
        block = Block.join([lockin.read_block(0.05) for _ in range(10)])
        lockin.stop()
        assert 0 <= block.time_s[0] < 0.02
        assert (np.diff(block.time_s) > 0).all()
        assert np.diff(block.time_s).mean() == pytest.approx(1 / rate_hz, rel=0.02)
        assert block.time_s[-1] == pytest.approx(0.5, rel=0.25)
        assert block.lost == 0
        assert not block.overload.any()


def test_reading_before_the_start_is_refused(lockin):
    with pytest.raises(InstrumentError, match="start"):
        lockin.read_block(0.01)


def test_the_signal_is_in_volts_and_its_phase_falls_above_the_resonance(lockin):
    lockin.start()
    peak_v = PEAK_V * np.exp(1j * math.radians(30))
    assert settled(lockin) == pytest.approx(peak_v, rel=0.01)
    drive_hz = lockin.set_frequency(0, F0_HZ + 33)
    assert settled(lockin) == pytest.approx(peak_v / (1 + 2j * Q * (drive_hz / F0_HZ - 1)), rel=0.01)


def test_samples_carry_the_drive_that_was_in_force(lockin):
    lockin.start()
    first = lockin.read_block(0.05)
    drive_hz = lockin.set_frequency(0, F0_HZ + 20.26)
    block = Block.join([first, lockin.read_block(0.1)])
    moved = block.drive_hz[0] == drive_hz
    assert block.drive_hz[0, ~moved] == pytest.approx(F0_HZ, abs=1e-4)
    assert list(moved) == sorted(moved)
    assert moved[-1]
    assert np.angle(block.signal[0, ~moved], deg=True) == pytest.approx(30, abs=0.5)


def test_output_off_stops_the_drive_and_on_restores_it(lockin):
    lockin.start()
    lockin.set_output(False)
    lockin.set_output(False)
    assert not lockin.state().output_on
    assert abs(settled(lockin)) < 0.05 * PEAK_V
    lockin.set_output(True)
    assert lockin.state().output_on
    assert abs(settled(lockin)) == pytest.approx(PEAK_V, rel=0.01)


def test_an_amplitude_set_while_off_waits_for_on(lockin):
    lockin.start()
    lockin.set_output(False)
    lockin.set_amplitude(0, 0.2)
    assert abs(settled(lockin)) < 0.05 * PEAK_V
    lockin.set_output(True)
    assert abs(settled(lockin)) == pytest.approx(2 * PEAK_V, rel=0.01)


@pytest.mark.parametrize("on", [True, False])
def test_closing_and_connecting_again_leaves_the_output_as_it_is(lockin, on):
    lockin.set_frequency(0, F0_HZ + 5)
    lockin.set_output(on)
    lockin.start()
    before = lockin.state()
    lockin.close()
    lockin.close()
    assert lockin.connect() == before
    lockin.start()
    assert len(lockin.read_block(0.05))
