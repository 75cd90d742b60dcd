"""A Zurich instrument in each wiring, and the guard's view of all that it plays."""

import math
import threading
import time

import numpy as np
import pytest

from akfcore.block import Block
from akfcore.errors import InputError
from app.engine import Engine
from app.settings import Settings
from drivers.lockin import InstrumentError
from drivers.wiring import DIRECT, Wiring
from drivers.zurich.config import ZurichConfig
from drivers.zurich.lockin import ZurichLockIn
from tests.engine.rigs import wait_until
from tests.instruments.conftest import F0_HZ, PEAK_V, Q, resonator
from tests.instruments.fake_labone import BIAS_V, SERIAL

HALF, PLL = Wiring(kind="half"), Wiring(kind="pll")
BELOW = Wiring(kind="downmix", half_drive=True, bias_offsets_hz=[-5e3])
ABOVE = Wiring(kind="downmix", bias_offsets_hz=[7e3])
MOD_BELOW, MOD_ABOVE = BELOW.replace(kind="downmix-mod"), ABOVE.replace(kind="downmix-mod")
STEERED = pytest.mark.parametrize(
    "wiring",
    [HALF, BELOW, ABOVE, MOD_BELOW, MOD_ABOVE],
    ids=["half", "below", "above", "mod-below", "mod-above"],
)
MODELS = pytest.mark.parametrize("model", ["MFLI", "UHFLI", "HF2LI"])
PEAK = PEAK_V * np.exp(1j * math.radians(30))


def config(fake, **keys):
    return ZurichConfig(device=SERIAL, hf2=fake.model == "HF2LI", **keys)


def connect(fake, wiring=None, **keys):
    lockin = ZurichLockIn(config(fake, **keys), len(fake.rig.modes), wiring or fake.wiring)
    lockin.connect()
    return lockin


def settled(lockin):
    lockin.read_block(0.1)
    return lockin.read_block(0.1)


def response(drive_hz):
    return PEAK / (1 + 2j * Q * (drive_hz / F0_HZ - 1))


@pytest.fixture
def engine_on(cleanup):
    """An engine whose settings state `wiring`, whatever the instrument is really set up for."""

    def make(fake, wiring=DIRECT, instrument=None, zurich=None, **mode):
        known = {"q": Q, "amplitude_v": PEAK_V, "phase0_deg": 30, "s_th_per_hz": 3e-14, "kd": 0.3}
        settings = Settings(
            instrument={"driver": "zurich"} | (instrument or {}),
            zurich=config(fake, **zurich or {}),
            wiring=wiring,
            modes=[
                {"f0_hz": true.config.f0_hz, "wander_hz2_per_s": 0} | known | mode for true in fake.rig.modes
            ],
        )
        engine = cleanup.enter_context(Engine(settings))
        engine.connect().result()
        return engine

    return make


def warned(engine, text):
    return any(text in warning for warning in engine.snapshot.warnings)


@MODELS
@STEERED
def test_each_wiring_is_found_as_it_is_and_speaks_of_the_mechanical_frequency(labone, model, wiring):
    fake = labone(model, option=True, wiring=wiring)
    lockin = connect(fake)
    state = lockin.state()
    assert (state.strays, state.warnings, state.channels[0].fault, fake.writes) == ((), (), "", [])
    assert state.channels[0].frequency_hz == pytest.approx(F0_HZ)
    lockin.start()
    drive_hz = lockin.set_frequency(0, F0_HZ + 21)
    block = settled(lockin)
    assert block.drive_hz == pytest.approx(F0_HZ + 21, abs=1e-4)
    assert block.signal.mean() == pytest.approx(response(drive_hz), rel=0.01)
    played = [drive_hz / wiring.harmonic, *(drive_hz + offset for offset in wiring.bias_offsets_hz)]
    assert [tone.frequency_hz for tone in lockin.state().tones] == pytest.approx(played, abs=1e-4)


@MODELS
def test_a_drive_at_half_the_frequency_needs_no_option(labone, model):
    lockin = connect(labone(model, wiring=HALF))
    lockin.start()
    drive_hz = lockin.set_frequency(0, F0_HZ - 15)
    assert settled(lockin).signal.mean() == pytest.approx(response(drive_hz), rel=0.01)


@MODELS
@STEERED
def test_a_fresh_instrument_is_wired_only_when_asked_and_with_the_output_off(
    labone, engine_on, model, wiring
):
    fake = labone(model, option=True, wiring=wiring, set_up=False)
    engine = engine_on(fake, wiring, drive_hz=F0_HZ)
    with pytest.raises(InputError, match="write_wiring"):
        engine.start(0.1).result()
    assert fake.writes == []
    engine.close()
    engine = engine_on(fake, wiring, instrument={"write_wiring": True})
    engine.start().result()
    engine.stop().result()
    assert fake.writes[0] == ("sigouts/0/on", 0)
    assert fake.playing_v() == 0
    engine.set_output(True).result()
    engine.close()
    lockin = connect(fake)
    lockin.start()
    assert settled(lockin).signal.mean() == pytest.approx(PEAK, rel=0.01)


@pytest.mark.parametrize("wiring", [BELOW, ABOVE], ids=["below", "above"])
def test_the_slip_between_two_writes_does_not_turn_the_signal(labone, wiring):
    """Each of these moves slips the beat by up to 0.2 rad, at random."""
    lockin = connect(labone("UHFLI", option=True, wiring=wiring))
    lockin.start()
    for step in range(40):
        lockin.set_frequency(0, F0_HZ + 30 * (step % 2 == 0))
        lockin.read_block(0.01)
    assert np.angle(settled(lockin).signal.mean() / PEAK) == pytest.approx(0, abs=3e-3)


def test_round_a_large_move_the_samples_are_right_or_else_missing(labone):
    """The same moves with MOD are coherent by themselves, and show what the signal should be."""
    mode = resonator().modes[0].replace(q=50, order=4, tc_s=50e-6, s_th_per_hz=0)
    signals = []
    for wiring in (BELOW, MOD_BELOW):
        simulation = resonator(sample_rate_hz=14e3).replace(modes=[mode])
        lockin = connect(labone("UHFLI", simulation, option=True, wiring=wiring))
        lockin.start()
        blocks = []
        for step in range(10):
            blocks.append(lockin.read_block(0.02))
            lockin.set_frequency(0, F0_HZ + 500 * (step % 2 == 0))
        signals.append(Block.join(blocks).signal[0])
    errors = np.abs(signals[0] - signals[1]) / abs(PEAK)
    assert np.nanmax(errors) < 2e-3
    assert np.isnan(errors).mean() < 0.2


def test_with_mod_one_write_moves_drive_and_bias(labone):
    fake = labone("UHFLI", option=True, wiring=MOD_BELOW)
    connect(fake).set_frequency(0, 40e3)
    assert fake.writes == [("oscs/3/freq", 20e3)]


@pytest.mark.parametrize(("wiring", "modes"), [(DIRECT, 6), (HALF, 4), (BELOW, 2), (MOD_BELOW, 2)])
def test_a_uhfli_follows_as_many_modes_as_it_has_demodulators_for(labone, wiring, modes):
    wiring = wiring.replace(bias_offsets_hz=[-5e3, 8e3] if wiring.mixes_down else [])
    lockin = connect(labone("UHFLI", resonator(modes), option=True, wiring=wiring))
    lockin.start()
    numbers = np.arange(1, modes + 1)
    block = settled(lockin)
    assert block.signal.mean(axis=1) == pytest.approx(numbers * PEAK, rel=0.01)
    assert block.drive_hz[:, -1] == pytest.approx(numbers * F0_HZ)


def test_down_mixing_that_was_set_up_on_other_mixers_is_adopted(labone):
    fake = labone("UHFLI", option=True)
    fake.nodes |= {"oscs/0/freq": 20e3, "oscs/5/freq": 35e3, "oscs/7/freq": 5e3}
    fake.nodes |= {"sigouts/1/enables/5": 1, "sigouts/1/amplitudes/5": 0.25, "sigouts/1/on": 1}
    lockin = connect(fake, BELOW)
    assert (lockin.state().strays, lockin.state().bias_v(0)) == ((), 0.25)
    lockin.set_frequency(0, 42e3)
    assert fake.writes == [("oscs/5/freq", 37e3), ("oscs/0/freq", 21e3)]


def test_a_bias_that_was_left_behind_stops_the_tracking_until_the_next_move(labone):
    fake = labone(option=True, wiring=ABOVE)
    lockin = connect(fake)
    fake.syncSetDouble("oscs/1/freq", F0_HZ + 9)
    assert "bias does not follow" in lockin.state().channels[0].fault
    lockin.set_frequency(0, F0_HZ)
    assert not lockin.state().channels[0].fault


@pytest.mark.parametrize(
    ("wiring", "frequency_hz"), [(BELOW, 4e3), (MOD_BELOW, 4e3), (ABOVE, 4.999e6), (HALF, 6e6)]
)
def test_no_tone_is_moved_if_any_would_leave_the_instruments_range(labone, wiring, frequency_hz):
    fake = labone(option=True, wiring=wiring)
    with pytest.raises(InstrumentError, match="within its range"):
        connect(fake).set_frequency(0, frequency_hz)
    assert fake.writes == []


@pytest.mark.parametrize(
    ("option", "options", "wiring", "message"),
    [(False, "", BELOW, "Without the MD option"), (True, "MD", MOD_BELOW, "lacks the MOD option")],
)
def test_a_wiring_that_needs_a_missing_option_is_refused(labone, option, options, wiring, message):
    fake = labone(option=option)
    fake.options = options
    with pytest.raises(InstrumentError, match=message):
        connect(fake, wiring)


@pytest.mark.parametrize(
    ("model", "nodes", "named"),
    [
        (
            "MFLI",
            {"sigouts/0/enables/2": 1, "sigouts/0/amplitudes/2": 0.7},
            "amplitudes/2 adds 0.7 V at 100000 Hz",
        ),
        ("MFLI", {"sigouts/0/offset": -0.3}, "offset of -0.3 V"),
        ("HF2LI", {"sigouts/0/offset": 0.2}, "offset of 2 V"),
        ("HF2LI", {"sigouts/0/add": 1}, "sigouts/0/add"),
        ("HF2LI", {"sigouts/0/waveforms/0": 1}, "square wave"),
        ("UHFLI", {"pids/2/enable": 1}, "pids/2 is on"),
        (
            "UHFLI",
            {
                "mods/1/enable": 1,
                "mods/1/output": 3,
                "mods/1/carrier/enable": 1,
                "mods/1/carrier/amplitude": 0.4,
            },
            "mods/1/carrier/amplitude adds 0.4 V",
        ),
    ],
)
def test_whatever_else_an_output_would_play_is_named_and_keeps_it_off(labone, engine_on, model, nodes, named):
    fake = labone(model, option=True)
    fake.nodes |= nodes | {"sigouts/0/on": 0}
    engine = engine_on(fake, amplitude_max_v=0.2)
    assert warned(engine, named)
    for command in (engine.set_output(True), engine.sweep(0, F0_HZ - 9, F0_HZ + 9)):
        with pytest.raises(InputError):
            command.result()
    with pytest.raises(InputError, match=named):
        engine.change(lambda settings: settings.with_mode(0, drive_hz=F0_HZ + 1)).result()
    assert fake.writes == []


def test_an_offset_within_its_stated_limit_is_accounted_for(labone, engine_on):
    fake = labone()
    fake.nodes |= {"sigouts/0/offset": 0.5, "sigouts/0/on": 0}
    engine_on(fake, offset_max_v=0.6).set_output(True).result()
    assert fake.nodes["sigouts/0/on"]


def test_tones_whose_sum_passes_the_outputs_range_are_refused(labone):
    fake = labone("MFLI", resonator(2), option=True)
    lockin = connect(fake)
    lockin.set_amplitude(0, 0.75)
    with pytest.raises(InstrumentError, match=r"1\.25 V in all, beyond its 1 V range"):
        lockin.set_amplitude(1, 0.5)
    lockin.set_output(False)
    fake.nodes["sigouts/0/amplitudes/1"] = 0.75
    with pytest.raises(InstrumentError, match=r"1\.5 V in all"):
        lockin.set_output(True)
    assert lockin.set_amplitude(1, 0.5) == 0.5  # lowering is always allowed


@pytest.mark.parametrize("path", ["sigouts/0/amplitudes/1", "sigouts/1/amplitudes/2"])
def test_with_no_limits_a_drive_or_bias_raised_in_labone_keeps_the_output_off(labone, engine_on, path):
    fake = labone("UHFLI", option=True, wiring=BELOW)
    engine = engine_on(fake, BELOW)
    engine.set_output(False).result()
    fake.nodes[path] = 0.9
    with pytest.raises(InputError, match=r"0\.9 V is outside the limits"):
        engine.set_output(True).result()
    assert fake.playing_v() == 0


def test_a_mixer_under_mod_is_never_steered_as_if_it_played_its_own_oscillator(labone, engine_on):
    fake = labone(option=True)
    fake.nodes |= {"sigouts/0/enables/0": 0, "sigouts/0/enables/1": 1, "demods/1/oscselect": 0}
    lockin = connect(fake)
    fake.nodes |= {"mods/0/enable": 1, "mods/0/sidebands/0/oscselect": 2}
    with pytest.raises(InstrumentError, match=r"plays 132768 Hz"):
        lockin.set_frequency(0, F0_HZ + 2)
    with pytest.raises(InputError, match="mods/0/enable is 1, not 0"):
        engine_on(fake, drive_hz=F0_HZ + 2).start(0.1).result()
    assert fake.writes == []


def test_down_mixing_that_the_settings_do_not_state_is_named_left_alone_and_silenced(labone, engine_on):
    fake = labone("UHFLI", option=True, wiring=ABOVE)
    engine = engine_on(fake, zurich={"channels": [{"mixer": 1}]})
    engine.start().result()
    engine.stop().result()
    assert warned(engine, "driven at 32768 Hz and read at 7000")
    assert warned(engine, f"sigouts/1/amplitudes/2 adds {BIAS_V:g} V at 39768 Hz")
    assert warned(engine, "Mode 1 is not tracked")
    assert not [path for path, _ in fake.writes if "osc" in path]
    engine.set_output(False).result()
    assert fake.playing_v() == 0


def test_an_output_that_goes_elsewhere_is_neither_a_stray_nor_switched_off(labone):
    fake = labone("UHFLI")
    fake.nodes |= {"sigouts/1/on": 1, "sigouts/1/offset": 0.5}
    assert "unrelated_outputs" in connect(fake).state().strays[0]
    lockin = connect(fake, unrelated_outputs=[1])
    lockin.set_output(False)
    assert (lockin.state().strays, fake.nodes["sigouts/1/on"]) == ((), 1)


def test_a_gate_voltage_on_an_auxiliary_output_is_said_to_stay_on(labone):
    fake = labone()
    fake.nodes |= {"auxouts/0/outputselect": -1, "auxouts/0/offset": 3.0}
    assert connect(fake).state().stays_on == ("3 V from auxouts/0",)


@pytest.mark.parametrize("samples_include_the_harmonic", [False, True])
def test_at_an_unstated_harmonic_the_drive_is_logged_as_the_mechanical_frequency(
    labone, samples_include_the_harmonic
):
    fake = labone(wiring=HALF)
    if samples_include_the_harmonic:
        fake.meddle = lambda data: {path: c | {"frequency": 2 * c["frequency"]} for path, c in data.items()}
    lockin = connect(fake, DIRECT)
    lockin.start()
    assert settled(lockin).drive_hz == pytest.approx(F0_HZ)
    (stray,) = lockin.state().strays
    assert "demods/0/harmonic is 2" in stray
    assert "PLL" not in stray


@pytest.mark.parametrize("wiring", [DIRECT, PLL], ids=["unstated", "stated"])
@pytest.mark.parametrize("model", ["MFLI", "HF2LI"])
def test_under_the_instruments_pll_a_rig_file_with_a_drive_starts_and_nothing_is_moved(
    labone, engine_on, model, wiring
):
    fake = labone(model, wiring=PLL)
    engine = engine_on(fake, wiring, drive_hz=F0_HZ + 3, frequency_max_hz=F0_HZ + 100)
    engine.start().result()
    engine.stop().result()
    assert not [path for path, _ in fake.writes if "osc" in path or "pl" in path or "pid" in path]
    assert warned(engine, "a PLL owns its oscillator") == (wiring == DIRECT)
    assert warned(engine, "PLL may take the drive of mode 1 from 32440")


def test_samples_carry_the_frequency_that_the_pll_has_set(labone):
    fake = labone(wiring=PLL)
    lockin = connect(fake)
    lockin.start()
    fake.rig.land([-12.0], 0.05)
    drive_hz = Block.join([lockin.read_block(0.1) for _ in range(3)]).drive_hz[0]
    assert (drive_hz[:90].mean(), drive_hz[-100:].mean()) == pytest.approx((F0_HZ, F0_HZ - 12), abs=0.3)


@pytest.mark.parametrize(
    "nodes",
    [
        {"demods/0/phaseshift": 5.0},
        {"demods/1/phaseshift": 5.0},
        {"demods/0/bypass": 1},
        {"demods/0/sinc": 1},
        {"demods/0/adcselect": 1},
        {"sigins/0/ac": 1},
        {"sigins/0/range": 0.1},
        {"sigouts/0/offset": 0.01},
        {"sigouts/0/amplitudes/1": -0.1},
        {"extrefs/0/enable": 1},
    ],
    ids=lambda nodes: next(iter(nodes)),
)
def test_each_setting_that_changes_the_signal_shows_in_the_channel(labone, nodes):
    def watched():
        (channel,) = lockin.state().channels
        return channel.phase_deg, channel.panel, channel.fault, channel.reference

    fake = labone()
    lockin = connect(fake)
    before = watched()
    assert watched() == before
    fake.nodes |= nodes
    assert watched() != before


@pytest.mark.parametrize("wiring", [DIRECT, BELOW, ABOVE], ids=["direct", "below", "above"])
def test_the_reference_phase_is_reported_in_the_sense_in_which_it_turns_the_signal(labone, wiring):
    fake = labone(option=wiring.mixes_down, wiring=wiring)
    fake.nodes["demods/0/phaseshift"] = 20.0
    lockin = connect(fake)
    lockin.start()
    turn = np.exp(-1j * math.radians(lockin.state().channels[0].phase_deg))
    assert settled(lockin).signal.mean() == pytest.approx(PEAK * turn, rel=0.01)


def test_an_unlocked_reference_and_a_bypass_are_faults_and_the_headroom_is_read(labone):
    fake = labone()
    lockin = connect(fake)
    (channel,) = lockin.state().channels
    assert (channel.input_range_v, channel.input_used) == pytest.approx((math.sqrt(0.5), 0.25))
    fake.nodes["extrefs/0/enable"] = 1
    assert "unlocked" in lockin.state().channels[0].fault
    fake.nodes |= {"extrefs/0/locked": 1, "demods/0/bypass": 1}
    assert "bypassed" in lockin.state().channels[0].fault


def test_output_off_from_another_thread_waits_for_no_more_than_the_poll_under_way(labone):
    def switch_off_meanwhile(data):
        if not switching.ident:
            switching.start()
            while not lockin._link.device._turns._queue.locked():
                time.sleep(1e-3)
        return data

    fake = labone("UHFLI", option=True, wiring=BELOW)
    lockin = connect(fake)
    switching = threading.Thread(target=lockin.set_output, args=[False])
    lockin.start()
    fake.meddle = switch_off_meanwhile
    fake.calls.clear()
    lockin.read_block(0.01)
    switching.join()
    assert fake.calls[:3] == ["poll 8", "set", "set"]
    assert fake.playing_v() == 0


@pytest.mark.parametrize("path", ["demods/0/phaseshift", "demods/0/bypass"])
def test_a_change_in_labone_is_no_particle(labone, engine_on, path):
    def turn_the_knob(data):
        if fake.rig.time_s > 1:
            fake.nodes[path] = 5.0
        return data

    fake = labone()
    fake.meddle = turn_the_knob
    fake.rig.land([-6.0], 2.5)
    engine = engine_on(fake)
    engine.change(lambda settings: settings.with_loop(law="pi")).result()
    engine.start(2).result()
    wait_until(lambda: not engine.snapshot.running)
    assert engine.events.all() == []
    engine.start(1.5).result()
    wait_until(lambda: not engine.snapshot.running)
    if path.endswith("bypass"):
        assert warned(engine, "its filter is bypassed")
    else:
        assert [event.shift_hz[0] for event in engine.events.all()] == [pytest.approx(-6, abs=0.1)]
        assert fake.rig.modes[0].drive_hz == pytest.approx(F0_HZ - 6, abs=0.2)


def test_an_output_that_plays_only_a_stray_is_not_said_to_be_off(labone):
    fake = labone(option=True)
    fake.nodes |= {"sigouts/0/enables/0": 0, "sigouts/0/enables/2": 1, "sigouts/0/amplitudes/2": 0.3}
    state = connect(fake).state()
    assert state.output_on
    assert "is off" in state.channels[0].fault


def test_a_bias_that_has_no_place_beside_its_drive_keeps_the_output_off(labone):
    fake = labone(option=True, wiring=BELOW)
    fake.nodes |= {"sigouts/0/on": 0, "oscs/1/freq": 1e3}
    with pytest.raises(InstrumentError, match="cannot work at -3000 Hz"):
        connect(fake).set_output(True)
    assert fake.writes == []


def test_offsets_that_the_filter_cannot_tell_apart_are_warned_of():
    wiring = Wiring(kind="downmix", bias_offsets_hz=[-20e3, 21e3])
    assert "passes 50% of a signal 1000 Hz away" in wiring.leak_warning(0, 2, 1e-3 / math.tau)
    assert wiring.leak_warning(0, 4, 1e-3) == ""
