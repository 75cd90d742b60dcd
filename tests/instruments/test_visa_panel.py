"""What the VISA driver makes of the front panel, and of slow links."""

import cmath
import math

import numpy as np
import pytest

from akfcore.block import Block
from drivers.lockin import InstrumentError
from drivers.visa.lockin import VisaLockIn
from drivers.wiring import Wiring
from tests.instruments.conftest import EMULATORS, F0_HZ, PEAK_V, Q

PEAK = cmath.rect(PEAK_V, math.radians(30))
CHARACTER_S = 10 / 9600


@pytest.fixture
def start(cleanup):
    def start(bench, kind="direct", **changes):
        lockin = VisaLockIn(bench.config.replace(**changes), 1, Wiring(kind=kind))
        cleanup.callback(lockin.close)
        lockin.connect()
        lockin.start()
        return lockin

    return start


def read(lockin, seconds):
    blocks = [lockin.read_block(0.01)]
    while not len(blocks[-1]) or blocks[-1].time_s[-1] < Block.join(blocks).time_s[0] + seconds:
        blocks.append(lockin.read_block(0.01))
    return Block.join(blocks)


def at_9600_baud(bench, clock):
    bench.meddle = lambda message, reply: clock.sleep(CHARACTER_S * (len(message) + 1 + len(reply))) or reply


@pytest.mark.parametrize(
    ("profile", "command"),
    [
        *((profile, "PHAS 5") for profile in ("sr830", "sr844", "sr860")),
        *((profile, "OFLT 5") for profile in ("sr830", "sr844", "sr860")),
        ("sr830", "OEXP 2,0.1,0"),
        ("sr830", "HARM 2"),
        ("sr830", "FMOD 0"),
        ("sr830", "SLVL 0.2"),
        ("sr844", "DOFF 1,0,0.1"),
        ("sr844", "DRAT 1"),
        ("sr860", "COFA 0,1"),
        ("sr860", "COFP 1,0.1"),
        ("sr860", "ADVFILT 1"),
        ("sr860", "IRNG 1"),
        ("7270", "REFP. 5"),
        ("7270", "YOF 1 10"),
        ("7270", "SLOPE 0"),
        ("7270", "NOISEMODE 1"),
    ],
)
def test_a_change_on_the_panel_spoils_the_samples_until_the_state_has_shown_it(
    serve, start, profile, command
):
    bench = serve(profile)
    lockin = start(bench)
    before = lockin.state().channels[0]
    assert np.isfinite(read(lockin, 0.3).signal).all()
    with bench.lock:
        bench.emulator.answer(command)
    block = read(lockin, 0.5)
    assert np.isnan(block.signal[0, block.time_s > block.time_s[0] + 0.3]).all()
    after = lockin.state().channels[0]
    assert after != before
    assert after.fault == ""
    lockin.read_block(0.01)
    assert np.isfinite(read(lockin, 0.3).signal).all()


@pytest.mark.parametrize("profile", ["sr830", "sr844", "sr860"])
def test_the_phase_that_is_reported_undoes_the_turn_of_the_signal(serve, start, profile):
    bench = serve(profile)
    lockin = start(bench)
    before = read(lockin, 0.2).signal[0, -5:].mean()
    bench.emulator.phase_deg = 40
    turn = cmath.rect(1, math.radians(lockin.state().channels[0].phase_deg))
    assert read(lockin, 0.1).signal[0, -5:].mean() * turn == pytest.approx(before, rel=0.02)


def test_a_knob_that_is_turned_and_turned_back_is_reported_once(serve, start):
    bench = serve("sr830")
    lockin = start(bench)
    for bench.emulator.phase_deg in (5, 0):
        read(lockin, 0.3)
    faults = [lockin.state().channels[0].fault for _ in range(2)]
    assert ("front panel" in faults[0], faults[1]) == (True, "")


def test_a_move_of_the_drive_does_not_hide_a_turn_of_its_knob(serve, start):
    bench = serve("sr830")
    lockin = start(bench)
    bench.emulator.tune(F0_HZ + 9)
    lockin.set_frequency(0, F0_HZ + 1)
    assert "front panel" in lockin.state().channels[0].fault


@pytest.mark.parametrize("profile", EMULATORS)
def test_our_own_writes_are_no_change_on_the_panel(serve, start, profile):
    lockin = start(serve(profile))
    lockin.set_filter(0, 4, 0.01)
    lockin.read_block(0.05)
    lockin.set_frequency(0, F0_HZ + 3)
    lockin.set_amplitude(0, 0.05)
    lockin.set_output(False)
    assert np.isfinite(read(lockin, 0.4).signal).all()
    assert lockin.state().channels[0].fault == ""


def test_an_sr860s_dc_level_and_scan_are_shown_to_the_guard(serve, start):
    bench = serve("sr860")
    lockin = start(bench)
    assert (lockin.state().stays_on, lockin.state().strays) == ((), ())
    bench.emulator.answer("SOFF -1.5;SCNENBL 1")
    state = lockin.state()
    assert [(tone.role, tone.amplitude_v) for tone in state.tones] == [("drive", 0.1), ("offset", -1.5)]
    assert state.stays_on == ("-1.5 V DC from the SR860's sine output",)
    assert state.strays == ("the SR860 has a scan on: switch it off",)


@pytest.mark.parametrize("profile", EMULATORS)
def test_on_the_second_harmonic_all_frequencies_are_those_of_the_motion(serve, start, profile):
    bench = serve(profile)
    bench.emulator.device.multiple = 2
    lockin = start(bench, "half")
    assert "needs 2" in lockin.state().channels[0].obstacle
    lockin.wire()
    assert lockin.set_frequency(0, F0_HZ + 20) == F0_HZ + 20
    state = lockin.state()
    assert (state.channels[0].steerable, state.channels[0].frequency_hz) == (True, F0_HZ + 20)
    assert state.tones[0].frequency_hz == bench.emulator.oscillator.frequency_hz == F0_HZ / 2 + 10
    block = read(lockin, 0.2)
    assert block.drive_hz[0, -1] == F0_HZ + 20
    assert block.signal[0, -1] == pytest.approx(PEAK / (1 + 2j * Q * 20 / F0_HZ), rel=0.02)


@pytest.mark.parametrize("profile", [*EMULATORS, "sr844"])
def test_the_reference_is_switched_only_by_wiring_it(serve, start, profile):
    bench = serve(profile)
    for kind, internal in (("generators", False), ("direct", True)):
        lockin = start(bench, kind)
        assert bench.emulator.is_internal != internal
        lockin.wire()
        assert bench.emulator.is_internal == internal


def test_a_wiring_that_needs_two_oscillators_is_refused(serve):
    with pytest.raises(InstrumentError, match="RF generators"):
        VisaLockIn(serve().config, 1, Wiring(kind="downmix", bias_offsets_hz=[-5e3]))


def test_at_9600_baud_most_of_the_link_carries_readings_and_reading_the_state_leaves_no_gap(
    serve, start, clock
):
    bench = serve("sr830")
    at_9600_baud(bench, clock)
    lockin = start(bench)
    bench.heard.clear()
    blocks = []
    for _ in range(5):
        blocks.append(read(lockin, 2.0))
        rate_hz = lockin.state().sample_rate_hz
    intervals_s = np.diff(Block.join(blocks).time_s)
    assert 1 / intervals_s.mean() == pytest.approx(rate_hz, rel=0.1)
    assert 1 / intervals_s.mean() > 20  # The line could carry 29 readings a second and nothing else.
    assert intervals_s.max() < 2 / rate_hz


def test_the_rate_follows_a_link_that_slows_down_and_recovers(serve, start, clock, monkeypatch):
    monkeypatch.setattr("drivers.visa.polling._RECOVERY_S", 2.5)
    bench = serve("sr860")
    lockin = start(bench)
    assert lockin.set_sample_rate(150) == 150
    bench.meddle = lambda message, reply: clock.sleep(0.015) or reply
    read(lockin, 2.0)
    state = lockin.state()
    assert 1 / np.diff(read(lockin, 2.0).time_s).mean() == pytest.approx(state.sample_rate_hz, rel=0.1)
    assert state.warnings == (
        f"The link gives {state.sample_rate_hz:g} readings a second, not the 150 asked for.",
    )
    bench.meddle = lambda message, reply: reply
    rates_hz = []
    for _ in range(6):
        read(lockin, 1.0)
        rates_hz.append(lockin.state().sample_rate_hz)
    # Each new rate restarts the tracker, so a recovery has to last.
    assert rates_hz[:3] == [state.sample_rate_hz] * 3
    assert (rates_hz[-1], lockin.state().warnings) == (150, ())


def test_one_stall_is_counted_as_lost_and_does_not_change_the_rate(serve, start, clock):
    lockin = start(serve("sr830"))
    read(lockin, 0.3)
    clock.sleep(3)
    assert read(lockin, 0.3).lost == pytest.approx(300, abs=2)
    assert lockin.state().sample_rate_hz == 100


def test_a_nul_after_a_zero_is_no_fault(serve, start):
    bench = serve("7270")
    bench.emulator.ends_in_cr = True
    lockin = start(bench, timeout_s=0.3)
    bench.heard.clear()
    bench.meddle = lambda message, reply: b"0.0E+00\0,-2.5E-03\0\r" if message == "XY." else reply
    block = lockin.read_block(0.05)
    assert (block.lost, "ID" in bench.heard) == (0, False)
    assert (block.signal == 2.5e-3j).all()


def test_the_7270s_fast_mode_is_switched_as_a_filter_needs_it(serve, start):
    bench = serve("7270")
    lockin = start(bench)
    assert "fast mode" in lockin.state().warnings[0]
    assert lockin.set_filter(0, 4, 0.01) == (4, 0.01)
    assert lockin.set_filter(0, 2, 0.002) == (2, 0.002)
    assert lockin.set_filter(0, 4, 0.001) == (2, 0.001)
