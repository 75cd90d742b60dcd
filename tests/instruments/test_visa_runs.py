"""Whole runs on VISA instruments, in which something besides a particle happens."""

import re
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from akfcore.errors import InputError
from akfcore.loop import Loop
from app.cli.practice import measured_mode
from app.engine import Engine
from app.settings import Instrument, Settings, load_settings
from drivers.registry import open_rig
from drivers.wiring import Wiring
from tests.instruments.conftest import F0_HZ, resonator

RF = {"f0_hz": 12e6, "q": 2e4, "s_th_per_hz": 1e-17}


def device(**changes):
    simulation = resonator()
    return simulation.replace(modes=[simulation.modes[0].replace(**changes)])


def settings_for(bench, sources=(), bias_offset_hz=None, **visa):
    wiring = Wiring(kind="generators", bias_offsets_hz=[bias_offset_hz] if bias_offset_hz else [])
    return Settings(
        instrument=Instrument(driver="visa"),
        visa=bench.config.replace(**visa),
        wiring=wiring if sources else Wiring(),
        generators=[source.keys for source in sources],
        modes=[measured_mode(bench.emulator.rig.config.modes[0], np.inf)],
        loop=Loop(law="akf"),
    )


@pytest.fixture
def run(clock, monkeypatch):
    """Runs on the emulators' time, by which the engine also decides when to read the front panel."""
    monkeypatch.setattr("app.engine.lookout.time", SimpleNamespace(monotonic=clock, perf_counter=clock))

    def run(settings, seconds):
        with Engine(settings, keep_history=False) as engine:
            engine.start(seconds).result()
            while engine.snapshot.running:
                time.sleep(0.02)
            return engine.events.all(), engine.snapshot

    return run


def assert_found(events, shifts_hz):
    assert [event.shift_hz[0] for event in events] == [
        pytest.approx(shift_hz, abs=5 * event.sigma_hz[0])
        for shift_hz, event in zip(shifts_hz, events, strict=False)
    ]
    assert len(events) == len(shifts_hz)
    assert all(event.sigma_hz[0] < 0.05 * abs(event.shift_hz[0]) for event in events)


def at_9600_baud(bench, clock):
    bench.meddle = lambda message, reply: clock.sleep((len(message) + 1 + len(reply)) / 960) or reply


@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("command", ["PHAS 5", "OEXP 2,0.05,0", "FREQ 32760"])
def test_a_change_on_the_front_panel_is_no_particle(serve, run, clock, command, slow):
    bench = serve("sr830")
    if slow:
        at_9600_baud(bench, clock)
    lockin = bench.emulator
    landing_s, change_s, end_s = (4.0, 8.3, 13) if slow else (0.7, 3.0, 5)
    lockin.rig.land([-6.0], landing_s)
    lockin.device.later(change_s, lambda: type(lockin).answer(lockin, command))
    events, _ = run(settings_for(bench), end_s)
    assert_found(events, [-6.0])


def test_a_turn_of_the_phase_leaves_the_loop_on_resonance_and_the_next_landing_its_size(serve, run):
    bench = serve("sr860")
    bench.emulator.device.later(1.0, lambda: setattr(bench.emulator, "phase_deg", 5))
    bench.emulator.rig.land([-6.0], 5.0)
    events, _ = run(settings_for(bench), 7)
    assert_found(events, [-6.0])
    assert bench.emulator.oscillator.frequency_hz == pytest.approx(F0_HZ - 6, abs=0.3)


def test_a_generators_phase_knob_is_no_particle(serve, add_generators, run):
    bench = serve("sr844", device(**RF | {"q": 2e5}))
    (source,) = add_generators(bench, "sg380")

    def turn():
        source.bench.emulator.settings[0]["PHAS"], source.output.skip_rad = "20", 0.35

    bench.emulator.device.later(2.5, turn)
    assert run(settings_for(bench, [source]), 5)[0] == []


def test_on_an_external_reference_one_landing_is_one_event(serve, add_generators, run):
    bench = serve("sr830")
    add_generators(bench, "33500")
    bench.emulator.rig.land([-6.0], 2.0)
    events, snapshot = run(settings_for(bench).with_mode(0, drive_hz=F0_HZ), 5)
    assert_found(events, [-6.0])
    assert "external drive" in snapshot.instrument.stays_on[0]
    assert not any(message.startswith("FREQ ") for message in bench.heard)


def test_a_reference_that_is_pulled_for_a_while_is_no_particle(serve, add_generators, run):
    bench = serve("sr830", device(**RF))
    sources = add_generators(bench, "33500", bias_offset_hz=-50e3)
    cables = bench.emulator.device
    for time_s, connected in {1.0: False, 1.1: True, 2.0: False, 4.5: True}.items():
        cables.later(time_s, lambda connected=connected: setattr(cables, "reference_connected", connected))
    bench.emulator.rig.land([-90.0], 8.0)
    assert_found(run(settings_for(bench, sources, -50e3), 9)[0], [-90.0])


@pytest.mark.parametrize("q", [2e4, 4e5])
def test_generators_that_skip_in_phase_as_they_follow_the_landings_cause_no_event(
    serve, add_generators, run, q
):
    linewidth_hz = RF["f0_hz"] / q
    bench = serve("sr830", device(**RF | {"q": q}))
    sources = add_generators(bench, "sg380", "smb100a", bias_offset_hz=-50e3)
    shifts_hz = [-0.4 * linewidth_hz] * 4
    for number, shift_hz in enumerate(shifts_hz):
        bench.emulator.rig.land([shift_hz], 1.5 + 2 * number)
    assert_found(run(settings_for(bench, sources, -50e3), 10)[0], shifts_hz)
    assert sum(message.startswith("FREQ ") for message in sources[0].bench.heard) >= 4


def test_the_lock_in_is_read_while_generators_on_slow_lines_are_asked(serve, add_generators, cleanup, clock):
    bench = serve("sr830", device(**RF))
    sources = add_generators(bench, "sg380", "sg380", bias_offset_hz=-50e3)
    rig = open_rig("visa", settings_for(bench, sources, -50e3), 1)
    cleanup.callback(rig.close)
    rig.connect()
    for source in sources:
        at_9600_baud(source.bench, clock)
    rig.start()
    before = rig.read_block(0.05)
    rig.state()
    assert np.diff([before.time_s[-1], *rig.read_block(0.05).time_s]).max() < 0.04


def test_on_a_link_that_has_slowed_down_the_true_rate_is_shown_and_no_gap_is_flagged(serve, run, clock):
    bench = serve("sr860")

    def slowing(message, reply):
        clock.sleep(0.012)
        return reply

    bench.emulator.device.later(1.0, lambda: setattr(bench, "meddle", slowing))
    for time_s in (7.0, 9.0, 11.0):
        bench.emulator.rig.land([-6.0], time_s)
    events, snapshot = run(settings_for(bench), 13)
    assert_found(events, [-6.0] * 3)
    assert not any("gap" in event.flags for event in events)
    assert 30 < snapshot.instrument.sample_rate_hz < 80
    assert any("the tracker starts afresh" in message.text for message in snapshot.messages)


def test_a_computer_that_stalls_keeps_its_rate_and_flags_two_landings_in_one_stall(serve, run, clock):
    bench = serve("sr830")
    device = bench.emulator.device
    for start_s in np.arange(1.0, 6.0, 0.4):
        device.later(start_s, lambda: clock.sleep(0.15))
    # Both of the first pair fall in a stall. The second pair is apart by less than a stall, between two.
    for time_s in (4.64, 4.72, 5.22, 5.32):
        bench.emulator.rig.land([-6.0], time_s)
    events, snapshot = run(settings_for(bench).with_loop(law="off"), 6.5)
    assert snapshot.instrument.sample_rate_hz == 100
    assert_found(events, [-12.0, -6.0, -6.0])
    assert "gap" in events[0].flags


def test_landings_too_frequent_for_the_readings_are_warned_of(serve, run):
    bench = serve("sr830")
    for time_s in 0.5 + 0.15 * np.arange(22):
        bench.emulator.rig.land([-2.0], time_s)
    _, snapshot = run(settings_for(bench), 4.2)
    assert any("two landings counted as one" in message.text for message in snapshot.messages)


@pytest.mark.parametrize("q", [1e3, 4e4])
def test_the_stream_with_the_loop_closed_finds_the_landings_and_nothing_else(serve, run, q):
    bench = serve("sr860", device(f0_hz=420e3, q=q, tc_s=30e-6, s_th_per_hz=1e-16))
    shifts_hz = [-8.0, -5.0, -7.0]
    for number, shift_hz in enumerate(shifts_hz, 1):
        bench.emulator.rig.land([shift_hz], 0.6 * number)
    events, snapshot = run(settings_for(bench, stream=True, stream_port=0), 2.4)
    assert_found(events, shifts_hz)
    assert snapshot.lost_samples == 0
    assert snapshot.samples > 0.99 * 2.4 * 156_250  # few moves are made, since each costs samples
    assert bench.emulator.oscillator.frequency_hz == pytest.approx(420e3 - 20, abs=0.1 * 420e3 / q)


def test_after_a_far_landing_a_generator_moves_once_although_each_move_blinds_for_over_a_second(
    serve, add_generators, run
):
    bench = serve("sr860", device(f0_hz=300e3, q=1e5, tc_s=100e-6, s_th_per_hz=1e-18))
    (source,) = add_generators(bench, "33500")
    bench.emulator.rig.land([-150.0], 1.0)
    events, snapshot = run(settings_for(bench, [source], stream=True, stream_port=0), 2.6)
    assert_found(events, [-150.0])
    assert not events[0].flags
    assert sum(bool(re.search(r"FREQ \d", message)) for message in source.bench.heard) == 1
    assert not any("no lock" in message.text for message in snapshot.messages)


def test_a_run_whose_stream_is_blocked_goes_on_by_polling_and_says_so(serve, run):
    bench = serve("sr860")
    bench.emulator.streamer.send = lambda packets: None
    bench.emulator.rig.land([-6.0], 3.5)
    events, snapshot = run(settings_for(bench, stream=True, stream_port=0), 4.5)
    assert_found(events, [-6.0])
    assert any("firewall" in warning for warning in snapshot.warnings)


def test_output_off_reaches_the_generators_while_the_lock_in_keeps_the_worker_waiting(serve, add_generators):
    bench = serve("sr830", device(**RF))
    sources = add_generators(bench, "sg380", "smb100a", bias_offset_hz=-50e3)
    stuck = threading.Event()
    with Engine(settings_for(bench, sources, -50e3, timeout_s=60), keep_history=False) as engine:
        engine.start().result()
        bench.meddle = lambda message, reply: stuck.set() or b""
        assert stuck.wait(30)
        engine.set_output(False)
        deadline = time.monotonic() + 30
        while any(source.output.on for source in sources) and time.monotonic() < deadline:
            time.sleep(0.005)
        still_on = [source.output.on for source in sources]
        bench.meddle = lambda message, reply: reply
        for client in list(bench.clients):
            client.sendall(b"0\n")  # the reply that the worker is waiting for
    assert still_on == [False, False]


@pytest.mark.parametrize("moment", ["PHAS?", "ENBR 1"])
def test_output_off_outranks_an_output_on_that_is_under_way(serve, add_generators, moment):
    """It is pressed during the look that precedes switching on, or as the first generator comes on."""
    bench = serve("sr830", device(**RF))
    drive, bias = add_generators(bench, "sg380", "smb100a", bias_offset_hz=-50e3)
    pressed, on_at_later_looks = [], []

    def press(message, reply):
        if message == moment and not pressed:
            pressed.append(engine.set_output(False))
        return reply

    def note(message, reply):
        if pressed and "FREQ?" in message:
            on_at_later_looks.append(bias.output.on)
        return reply

    with Engine(settings_for(bench, [drive, bias], -50e3), keep_history=False) as engine:
        engine.connect().result()
        engine.set_output(False).result()
        drive.bench.meddle, bias.bench.meddle = press, note
        with pytest.raises(InputError, match="Output off has been pressed"):
            engine.set_output(True).result()
        pressed[0].result()
    assert set(on_at_later_looks) == {False}


@pytest.mark.parametrize("level", ["drive_amplitude_v", "bias_amplitude_v"])
def test_no_level_is_raised_under_a_modulation_that_came_on_since_the_last_look(
    serve, add_generators, monkeypatch, level
):
    monkeypatch.setattr("app.engine.lookout._INTERVAL_S", np.inf)
    bench = serve("sr830", device(**RF))
    drive, bias = add_generators(bench, "sg380", "smb100a", bias_offset_hz=-50e3)
    settings = settings_for(bench, [drive, bias], -50e3).with_mode(0, amplitude_max_v=1, bias_max_v=1)
    with Engine(settings, keep_history=False) as engine:
        engine.start().result()
        engine.stop().result()
        drive.bench.emulator.answer("MODL 1")
        with pytest.raises(InputError, match=r"cannot be raised, since .*modulation"):
            engine.change(lambda now: now.with_mode(0, **{level: 0.5})).result()
        heard = drive.bench.heard + bias.bench.heard
        assert not [message for message in heard if message.startswith(("AMPR ", "POW "))]
        engine.change(lambda now: now.with_mode(0, **{level: 0.01})).result()


@pytest.mark.parametrize("page", ["sr844", "generators"])
def test_the_rig_file_of_each_page_with_generators_measures_the_noise_and_finds_a_landing(
    serve, add_generators, run, tmp_path, page
):
    text = (Path(__file__).parents[2] / "docs" / "instruments" / f"{page}.md").read_text(encoding="utf-8")
    (tmp_path / "rig.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1], encoding="utf-8")
    settings = load_settings(tmp_path / "rig.toml")
    bench = serve(settings.visa.profile, device(**RF | {"q": 5000}))
    sources = add_generators(
        bench,
        *(generator.profile for generator in settings.generators),
        half_drive=settings.wiring.half_drive,
        bias_offset_hz=next(iter(settings.wiring.bias_offsets_hz), None),
    )
    bench.emulator.rig.land([-90.0], 7.0)
    events, _ = run(settings.replace(visa=bench.config, generators=[source.keys for source in sources]), 8)
    assert_found(events, [-90.0])
