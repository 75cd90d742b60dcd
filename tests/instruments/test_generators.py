"""A lock-in on an external reference, with generators that NEMScope steers or a drive that is stated."""

import math

import numpy as np
import pytest

from akfcore.block import Block
from akfcore.errors import InputError
from app.engine import Engine
from app.settings import Settings, load_settings, save_settings
from drivers.lockin import Channel, InstrumentError, InstrumentState
from drivers.registry import open_rig
from drivers.stated import StatedDrive
from drivers.wiring import Wiring
from tests.engine.rigs import wait_until
from tests.instruments.conftest import F0_HZ, PEAK_V, Q
from tests.instruments.fake_labone import SERIAL

PEAK = PEAK_V * np.exp(1j * math.radians(30))
MODE = {"f0_hz": F0_HZ, "q": Q}
KNOWN = MODE | {
    "amplitude_v": PEAK_V,
    "phase0_deg": 30,
    "s_th_per_hz": 3e-14,
    "kd": 0.3,
    "wander_hz2_per_s": 0,
}


@pytest.fixture
def cable(serve, add_generators):
    """Settings for an SR830 behind generators, and those generators."""

    def make(*profiles, offset_hz=-5e3, half_drive=False):
        bench = serve("sr830")
        sources = add_generators(
            bench, *profiles or ("sg380", "smb100a"), bias_offset_hz=offset_hz, half_drive=half_drive
        )
        settings = Settings(
            instrument={"driver": "visa"},
            visa=bench.config,
            wiring={"kind": "generators", "half_drive": half_drive, "bias_offsets_hz": [offset_hz]},
            generators=[source.keys for source in sources],
            modes=[MODE],
        )
        return settings, bench, *sources

    return make


@pytest.fixture
def connect(cleanup):
    def make(settings):
        rig = open_rig(settings.instrument.driver, settings, 1)
        cleanup.callback(rig.close)
        rig.connect()
        return rig

    return make


@pytest.fixture
def engine_on(cleanup):
    def make(settings):
        engine = cleanup.enter_context(Engine(settings))
        engine.connect().result()
        return engine

    return make


@pytest.mark.parametrize(("offset_hz", "half_drive"), [(-5e3, True), (7e3, False)])
@pytest.mark.parametrize("profiles", [("sg380", "smb100a"), ("33500",)])
def test_all_tones_follow_the_mechanical_frequency(cable, connect, profiles, offset_hz, half_drive):
    settings, _, drive, bias = cable(*profiles, offset_hz=offset_hz, half_drive=half_drive)
    rig = connect(settings)
    assert (rig.state().strays, rig.state().channels[0].fault) == ((), "")
    rig.start()
    assert rig.set_frequency(0, F0_HZ + 20) == F0_HZ + 20
    rig.read_block(0.3)
    assert drive.output.frequency_hz == (F0_HZ + 20) / (1 + half_drive)
    assert bias.output.frequency_hz == F0_HZ + 20 + offset_hz
    block = rig.read_block(0.1)
    assert (block.drive_hz == F0_HZ + 20).all()
    assert block.signal.mean() == pytest.approx(PEAK / (1 + 40j * Q / F0_HZ), rel=0.01)


def test_a_bias_that_cannot_follow_takes_the_drive_back(cable, connect):
    settings, *_ = cable()
    rig = connect(settings)
    with pytest.raises(InstrumentError):
        rig.set_frequency(0, 6e3)
    assert [tone.frequency_hz for tone in rig.state().tones] == [F0_HZ, F0_HZ - 5e3]


def test_levels_in_dbm_are_written_on_starting_and_held_to_their_limits(cable, engine_on, tmp_path):
    settings, _, drive, bias = cable()
    save_settings(settings, tmp_path / "rig.toml")
    levels = '[[modes]]\ndrive_amplitude_v = "-13 dBm"\nbias_amplitude_v = "-20 dBm"\nbias_max_v = "-19 dBm"'
    (tmp_path / "rig.toml").write_text((tmp_path / "rig.toml").read_text().replace("[[modes]]", levels))
    engine = engine_on(load_settings(tmp_path / "rig.toml"))
    engine.start().result()
    engine.stop().result()
    assert (drive.output.amplitude_v, bias.output.amplitude_v) == pytest.approx((0.05006, 0.02236), rel=3e-3)
    engine.set_output(False).result()
    bias.output.amplitude_v = 0.03
    with pytest.raises(InputError, match="bias limit"):
        engine.set_output(True).result()
    assert (drive.output.on, bias.output.on) == (False, False)


def test_a_second_output_that_is_no_part_of_the_rig_is_named_and_said_to_stay_on(cable, engine_on):
    settings, _, drive, other = cable("33500")
    settings = settings.replace(wiring={"kind": "generators"}, generators=settings.generators[:1])
    engine = engine_on(settings)
    engine.set_output(False).result()
    assert (drive.output.on, other.output.on) == (False, True)
    assert any("output 2" in text for text in engine.snapshot.instrument.stays_on)
    with pytest.raises(InputError, match=r"output 2 of .* is on"):
        engine.set_output(True).result()
    engine.close()
    engine_on(settings.replace(generators=[drive.keys | {"unrelated_outputs": ["2"]}])).set_output(
        True
    ).result()
    assert drive.output.on


@pytest.mark.parametrize(
    ("panel", "named"),
    [
        ("VOLT:COUP ON", "amplitude coupling"),
        ("SOUR2:FREQ:COUP ON", "frequency coupling"),
        ("SOUR1:TRAC ON", "tracking of channel 1"),
        ("SOUR2:TRAC INV", "tracking of channel 2"),
    ],
)
def test_a_bias_is_not_set_while_that_would_change_the_drive_too(cable, connect, panel, named):
    settings, _, drive, _ = cable("33500")
    rig = connect(settings)
    drive.bench.emulator.answer(panel)
    before_v = drive.output.amplitude_v
    with pytest.raises(InstrumentError, match=named):
        rig.set_bias(0, 1.0)
    assert drive.output.amplitude_v == before_v
    assert named in rig.state().strays[0]
    with pytest.raises(InstrumentError, match=named):
        rig.set_frequency(0, F0_HZ + 1)


def test_a_channel_outside_the_rig_may_follow_the_drive_but_not_be_added_to_it(cable, connect):
    settings, _, drive, _ = cable("33500")
    generators = [drive.keys | {"unrelated_outputs": ["2"]}]
    rig = connect(settings.replace(wiring={"kind": "generators"}, generators=generators))
    drive.bench.emulator.answer("TRAC ON")
    assert rig.state().strays == ()
    assert rig.set_amplitude(0, 0.05) == pytest.approx(0.05, rel=1e-3)
    drive.bench.emulator.answer("TRAC OFF;:COMB:FEED CH2")
    assert "combining" in rig.state().strays[0]


@pytest.mark.parametrize(("panel", "named"), [("FREQ:MULT 2", "multiplier"), ("CORR ON", "user correction")])
def test_an_smb100a_that_plays_other_than_it_shows_is_named(cable, connect, panel, named):
    settings, _, _, bias = cable()
    bias.bench.emulator.answer(panel)
    assert named in connect(settings).state().strays[0]


def test_an_sg380_left_outside_its_connectors_band_is_not_switched_on_by_a_move(cable, engine_on):
    settings, _, drive, _ = cable()
    drive.bench.emulator.answer("AMPL 13;FREQ 1e9")
    engine = engine_on(settings.with_mode(0, drive_hz=F0_HZ))
    with pytest.raises(InstrumentError, match="outside the band of its output BNC"):
        engine.start(0.1).result()
    assert not drive.output.on


def test_an_sg380_cannot_play_both_drive_and_bias(cable, connect):
    settings, _, drive, _ = cable()
    with pytest.raises(InstrumentError, match="share one frequency"):
        connect(settings.replace(generators=[drive.keys, drive.keys | {"role": "bias", "output": "N"}]))


def test_a_generators_offset_needs_a_stated_limit(cable, engine_on):
    settings, _, drive, _ = cable("33500")
    drive.bench.emulator.settings[0]["offset"] = "0.4"
    with pytest.raises(InputError, match=r"drive generator .* offset of 0\.4 V"):
        engine_on(settings).set_output(True).result()


def test_a_generator_that_does_not_answer_keeps_no_other_playing_and_is_named(cable, connect):
    settings, _, drive, bias = cable()
    rig = connect(settings.replace(generators=[drive.keys | {"timeout_s": 0.3}, bias.keys]))
    drive.bench.meddle = lambda message, reply: b""
    with pytest.raises(InstrumentError, match=r"Switch off the drive generator at \S+ by hand"):
        rig.set_output(False)
    assert not bias.output.on


def test_the_generators_are_silenced_even_while_the_rig_is_disconnected(cable, connect):
    settings, _, drive, bias = cable()
    rig = connect(settings)
    rig.close()
    with pytest.raises(InstrumentError, match="connect"):
        rig.set_output(False)
    assert (drive.output.on, bias.output.on) == (False, False)


def test_a_bias_turned_by_hand_is_a_fault_and_is_fetched_before_it_plays_again(cable, connect):
    settings, _, _, bias = cable()
    rig = connect(settings)
    rig.set_output(False)
    bias.bench.emulator.tune(0, 50e3)
    assert "is at 50000 Hz, not 27768 Hz" in rig.state().channels[0].fault
    rig.set_output(True)
    assert rig.state().tones[1].frequency_hz == F0_HZ - 5e3


def test_a_pulled_reference_is_a_fault(cable, connect):
    settings, bench, _, _ = cable()
    rig = connect(settings)
    bench.emulator.device.reference_connected = False
    assert "unlocked" in rig.state().channels[0].fault


@pytest.mark.parametrize(
    ("wiring", "drive_hz", "warning"),
    [
        ({"kind": "stated", "bias_offsets_hz": [-5e3]}, F0_HZ, None),
        ({"kind": "stated", "bias_offsets_hz": [-6e3]}, F0_HZ, "implies a reference of 6000 Hz"),
        ({"kind": "direct"}, F0_HZ, "implies a reference of 32768 Hz"),
        ({"kind": "direct"}, None, "makes every mass wrong"),
        ({"kind": "stated"}, None, "its drive is unknown"),
    ],
)
def test_a_stated_drive_is_only_checked_and_never_said_to_be_off(cable, engine_on, wiring, drive_hz, warning):
    settings, bench, drive, _ = cable()
    engine = engine_on(settings.replace(wiring=wiring, generators=[], modes=[MODE | {"drive_hz": drive_hz}]))
    engine.start().result()
    engine.stop().result()
    state = engine.snapshot.instrument
    assert [warning in text for text in state.warnings] == ([True] if warning else [])
    assert state.channels[0].frequency_hz == pytest.approx(drive_hz or 5e3, abs=0.2)
    assert not [message for message in bench.heard if "FREQ " in message]
    engine.set_output(False).result()
    assert engine.snapshot.instrument.output_on == drive.output.on
    assert "external drive" in engine.snapshot.instrument.stays_on[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wiring": {"kind": "direct"}}, "listed, but not used"),
        (
            {"wiring": {"kind": "generators", "bias_offsets_hz": [1e3]}},
            "No generator plays the bias of mode 1",
        ),
        ({"generators": [{"resource": "a"}, {"resource": "b", "role": "bias"}]}, "give the bias offset"),
        ({"generators": [{"resource": "a"}, {"resource": "b", "mode": 2}]}, "no drive for mode 2"),
        ({"generators": [{"resource": "a"}, {"resource": "A"}]}, "same resource and output"),
        ({"wiring": {"kind": "pll"}, "generators": []}, 'cannot serve the wiring "pll"'),
        ({"wiring": {"kind": "stated", "bias_offsets_hz": [1e3, 2e3]}}, "one bias offset for each mode"),
        ({"wiring": {"kind": "stated", "bias_offsets_hz": [1e3, -1e3]}}, "sizes that differ"),
        (
            {"wiring": {}, "generators": [], "modes": [MODE | {"amplitude_max_v": "3 dBm"}]},
            "is for generators",
        ),
    ],
)
def test_a_rig_that_contradicts_itself_is_refused(changes, message):
    rig = {
        "instrument": {"driver": "visa"},
        "wiring": {"kind": "generators"},
        "generators": [{"resource": "a"}],
    }
    with pytest.raises(InputError, match=message):
        Settings(**rig | changes)


@pytest.mark.parametrize("kind", ["generators", "stated"])
def test_a_generator_retuned_by_hand_is_no_particle_and_a_later_landing_is_found(
    serve, add_generators, engine_on, monkeypatch, kind
):
    def run(seconds):
        engine.start(seconds).result()
        wait_until(lambda: not engine.snapshot.running)

    monkeypatch.setattr("app.engine.lookout._INTERVAL_S", 0.05)  # the emulators' time runs far faster
    bench = serve("sr830")
    (drive,) = add_generators(bench, "sg380")
    generators = [drive.keys] if kind == "generators" else []
    mode = KNOWN | {"drive_hz": F0_HZ}
    engine = engine_on(
        Settings(
            instrument={"driver": "visa"},
            visa=bench.config,
            wiring={"kind": kind},
            generators=generators,
            modes=[mode],
        )
    )
    bench.emulator.device.later(1.5, lambda: drive.bench.emulator.tune(1, F0_HZ + 12))  # its BNC
    run(3)
    assert engine.events.all() == []
    assert any("implies a reference" in text for text in engine.snapshot.warnings) == (kind == "stated")
    engine.change(lambda settings: settings.with_mode(0, drive_hz=F0_HZ + 12)).result()
    bench.emulator.rig.land([-7.0], bench.emulator.rig.time_s + 2)
    run(3)
    assert [event.shift_hz[0] for event in engine.events.all()] == [pytest.approx(-7, abs=0.3)]
    assert engine.snapshot.warnings == ()


def test_a_flickering_reference_never_reaches_the_samples_and_a_bias_above_is_mirrored():
    stated = StatedDrive(Wiring(kind="stated", bias_offsets_hz=[40e3]), [9e6])
    for measured_hz in (40e3, 40e3 + 1, 40e3 - 1):
        channel = Channel(measured_hz, 0.0, 2, 1e-3, frequency_step_hz=1.0, reference="external")
        state = stated.describe(InstrumentState("Lock-in", 100.0, (channel,), output_on=False))
        block = stated.label(Block([0.0], [1 + 2j], measured_hz))
        assert (state.channels[0].fault, state.warnings, state.output_on) == ("", (), True)
        assert (block.drive_hz[0, 0], block.signal[0, 0]) == (9e6, 1 - 2j)


def test_a_zurich_instrument_on_an_external_reference_reads_for_generators(
    serve, add_generators, labone, connect
):
    (drive,) = add_generators(serve("sr830"), "sg380")
    fake = labone()
    fake.nodes |= {"extrefs/0/enable": 1, "extrefs/0/locked": 1}
    settings = Settings(
        instrument={"driver": "zurich"},
        zurich={"device": SERIAL},
        wiring={"kind": "generators"},
        generators=[drive.keys],
    )
    rig = connect(settings)
    assert "amplitudes/1 adds 0.1 V" in rig.state().strays[0]
    rig.set_output(False)
    rig.set_output(True)
    state = rig.state()
    assert (state.strays, state.channels[0].fault, state.channels[0].steerable) == ((), "", True)
    assert (fake.playing_v(), drive.output.on) == (0, True)
    rig.start()
    rig.set_frequency(0, F0_HZ + 4)
    assert (rig.read_block(0.01).drive_hz == F0_HZ + 4).all()
    assert not [path for path, _ in fake.writes if "osc" in path]
