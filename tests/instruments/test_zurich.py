import math
import sys

import numpy as np
import pytest
from zhinst.core import errors

from akfcore.block import Block
from akfcore.errors import InputError
from drivers.lockin import ConnectionLostError, InstrumentError
from drivers.wiring import Wiring
from drivers.zurich.config import ZurichChannel, ZurichConfig
from drivers.zurich.device import Device
from drivers.zurich.lockin import ZurichLockIn
from tests.instruments.conftest import F0_HZ, PEAK_V, resonator
from tests.instruments.fake_labone import HARDWARE, SERIAL
from tests.instruments.labone_nodes import kind_of, vendor_nodes

SAMPLES = f"/{SERIAL}/demods/%d/sample"


def connect(fake, **config):
    config = {"device": SERIAL, "hf2": fake.model == "HF2LI"} | config
    lockin = ZurichLockIn(ZurichConfig(**config), len(fake.rig.modes), fake.wiring)
    lockin.connect()
    return lockin


def stream(fake):
    lockin = connect(fake)
    lockin.start()
    lockin.read_block(0.01)
    return lockin


def part(chunk, index):
    return {key: value if key == "time" else value[index] for key, value in chunk.items()}


@pytest.mark.parametrize("model", HARDWARE)
def test_connecting_and_closing_write_nothing(labone, model):
    fake = labone(model, resonator(4), option=True)
    fake.nodes["demods/1/oscselect"] = 0
    connect(fake).close()
    assert fake.writes == []
    assert fake.calls[-1] == "disconnect"


def test_every_connection_option_reaches_the_server(labone):
    fake = labone()
    connect(
        fake, device=" DEV1234", host="mf-dev1234", port=9004, interface="PCIe", allow_version_mismatch=True
    )
    assert fake.opened_with == [("mf-dev1234", 9004, 6, True)]
    assert "connectDevice PCIe" in fake.calls


def test_an_hf2_is_reached_by_its_flag_or_by_its_port(labone):
    fake = labone("HF2LI")
    connect(fake)
    connect(fake, hf2=False, port=8005)
    assert [opened[1:3] for opened in fake.opened_with] == [(8005, 1), (8005, 6), (8005, 1)]
    with pytest.raises(ConnectionLostError, match="HF2LI setting"):
        connect(fake, hf2=False)


def test_a_missing_server_is_no_version_mismatch_although_its_message_speaks_of_versions(labone):
    fake = labone()
    fake.failure = errors.ConnectionError("Refused. Is the server running, and do the versions match?")
    with pytest.raises(ConnectionLostError, match="No LabOne data server"):
        connect(fake)


def test_a_toolkit_that_does_not_fit_the_client_says_which_to_install(labone, monkeypatch):
    fake = labone()
    monkeypatch.delattr("zhinst.toolkit", raising=False)
    monkeypatch.setitem(sys.modules, "zhinst.toolkit", None)
    with pytest.raises(InstrumentError, match=r"zhinst-core==25\.4.*zhinst-toolkit==1\.2"):
        connect(fake)


def test_a_version_mismatch_says_how_to_install_the_matching_client(labone):
    fake = labone()
    fake.other_release = True
    with pytest.raises(InstrumentError, match=r"different releases.*pip install.*allow_version_mismatch"):
        connect(fake)
    assert connect(fake, allow_version_mismatch=True).state().output_on


@pytest.mark.parametrize("model", ["SHFLI", "GHFLI"])
def test_other_models_are_refused_by_name(labone, model):
    fake = labone(model)
    with pytest.raises(InstrumentError, match=f"{model}.*MFLI, MFIA, UHFLI, HF2LI"):
        connect(fake)
    assert fake.calls[-1] == "disconnect"


@pytest.mark.parametrize("interface", ["auto", "USB"])
def test_an_unknown_serial_is_named(labone, interface):
    with pytest.raises(InstrumentError, match="cannot reach dev99: check the serial"):
        connect(labone(), device="dev99", interface=interface)


def test_a_device_held_by_another_server_points_to_that_server(labone):
    fake = labone()
    fake.in_use = True
    with pytest.raises(InstrumentError, match="mf-dev1234"):
        connect(fake)


def test_a_serial_must_be_given_and_cannot_be_a_wildcard(labone):
    with pytest.raises(InputError, match="not a serial"):
        ZurichConfig(device="*")
    with pytest.raises(InstrumentError, match=r"zurich\.device"):
        connect(labone(), device="")


@pytest.mark.parametrize(
    ("model", "option", "modes"),
    [("MFLI", True, 4), ("UHFLI", True, 4), ("HF2LI", True, 4), ("UHFLI", False, 2), ("HF2LI", False, 2)],
)
def test_each_mode_has_its_own_oscillator_demodulator_and_amplitude(labone, model, option, modes):
    lockin = stream(labone(model, resonator(modes), option=option))
    last = modes - 1
    drive_hz = lockin.set_frequency(last, modes * F0_HZ + 0.5)
    lockin.set_amplitude(last, 0.05)
    block = lockin.read_block(0.1)
    numbers = np.arange(1, modes + 1)
    assert block.drive_hz[:, -1] == pytest.approx([*numbers[:last] * F0_HZ, drive_hz], abs=1e-4)
    assert abs(block.signal[:, -1]) / PEAK_V == pytest.approx([*numbers[:last], modes / 2], rel=0.02)


def test_modes_that_share_an_oscillator_are_parted_without_moving_any_drive(labone):
    fake = labone("MFLI", resonator(3), option=True)
    fake.nodes |= {f"demods/{index}/oscselect": 0 for index in range(4)}
    lockin = connect(fake)
    before = lockin.state()
    lockin.start()
    assert lockin.state() == before
    assert [path for path, _ in fake.writes[:2]] == ["oscs/1/freq", "demods/1/oscselect"]
    lockin.set_frequency(2, 3 * F0_HZ)
    assert lockin.read_block(0.01).drive_hz[:, -1] == pytest.approx([F0_HZ, F0_HZ, 3 * F0_HZ])


def test_a_plain_uhfli_reads_its_second_mode_with_a_demodulator_of_the_second_oscillator(labone):
    fake = labone("UHFLI", resonator(2))
    stream(fake)
    assert fake.subscribed == {SAMPLES % 0, SAMPLES % 4}
    assert not [path for path, _ in fake.writes if "osc" in path]


def test_a_drive_set_up_in_labone_on_another_mixer_is_adopted(labone):
    fake = labone(option=True)
    fake.nodes |= {"sigouts/0/enables/0": 0, "sigouts/0/enables/1": 1, "demods/1/oscselect": 0}
    connect(fake).set_amplitude(0, 0.25)
    assert fake.writes == [("sigouts/0/amplitudes/1", 0.25)]


def test_chosen_channels_are_used(labone):
    fake = labone("UHFLI", option=True)
    lockin = connect(fake, channels=[ZurichChannel(demodulator=5, output=1)])
    lockin.set_frequency(0, 2_000_000)
    lockin.set_output(True)
    assert fake.writes == [("oscs/5/freq", 2e6), ("sigouts/1/enables/5", 1), ("sigouts/1/on", 1)]


@pytest.mark.parametrize(
    ("option", "modes", "channels", "message"),
    [
        (False, 2, [], "Without the MD option"),
        (False, 1, [{"mixer": 0}], "no sigouts/0/amplitudes/0"),
        (False, 1, [{"output": 1}], "no sigouts/1/"),
        (True, 1, [{"demodulator": 6}], "no demods/6/sample"),
        (True, 2, [{"demodulator": 1}], "shares its demodulator"),
    ],
)
def test_channels_that_the_device_lacks_are_refused(labone, option, modes, channels, message):
    labone(option=option)
    with pytest.raises(InstrumentError, match=message):
        ZurichLockIn(ZurichConfig(device=SERIAL, channels=channels), modes).connect()


@pytest.mark.parametrize("range_v", [0.1, 10.0])
def test_an_hf2_amplitude_is_a_fraction_of_its_range(labone, range_v):
    fake = labone("HF2LI")
    fake.nodes["sigouts/0/range"] = range_v
    lockin = connect(fake)
    assert lockin.set_amplitude(0, 0.05) == pytest.approx(0.05, rel=2e-3)
    assert fake.nodes["sigouts/0/amplitudes/6"] == pytest.approx(0.05 / range_v, rel=2e-3)
    with pytest.raises(InstrumentError, match="range"):
        lockin.set_amplitude(0, 1.01 * range_v)


def test_an_inverted_drive_stays_inverted(labone):
    fake = labone()
    fake.nodes["sigouts/0/amplitudes/1"] = -0.5
    lockin = connect(fake)
    assert lockin.state().channels[0].amplitude_v == 0.5
    assert lockin.set_amplitude(0, 0.25) == -fake.nodes["sigouts/0/amplitudes/1"] == 0.25


def test_a_frequency_out_of_range_is_refused_and_undone(labone):
    lockin = connect(labone())
    with pytest.raises(InstrumentError, match="within its range"):
        lockin.set_frequency(0, 10e6)
    assert lockin.state().channels[0].frequency_hz == pytest.approx(F0_HZ)


def test_nan_never_reaches_the_device(labone):
    fake = labone()
    lockin = connect(fake)
    for setter in (lockin.set_frequency, lockin.set_amplitude):
        with pytest.raises(InstrumentError):
            setter(0, math.nan)
    assert fake.writes == []


@pytest.mark.parametrize(
    ("model", "nodes", "cause", "reference"),
    [
        ("MFLI", {"extrefs/0/enable": 1}, "external reference", "external"),
        (
            "MFLI",
            {"pids/1/enable": 1, "pids/1/output": 2, "pids/1/mode": 2},
            "external reference",
            "external",
        ),
        ("HF2LI", {"plls/0/enable": 1}, "PLL", "pll"),
        ("HF2LI", {"plls/0/enable": 1, "plls/0/adcselect": 4}, "external reference", "external"),
        ("UHFLI", {"pids/0/enable": 1, "pids/0/output": 2}, "PID", "pll"),
        ("UHFLI", {"pids/0/enable": 1, "pids/0/output": 2, "pids/0/outputchannel": 1}, "", "internal"),
        ("UHFLI", {"pids/0/enable": 1, "pids/0/output": 5}, "", "internal"),
    ],
)
def test_an_oscillator_that_something_else_owns_is_not_steerable(labone, model, nodes, cause, reference):
    fake = labone(model)
    fake.nodes |= nodes
    (channel,) = connect(fake).state().channels
    assert (channel.steerable, channel.reference) == (not cause, reference)
    assert cause in channel.obstacle


def test_a_pid_is_seen_under_the_number_that_the_vendors_older_list_gives_the_oscillator(labone, data):
    fake = labone()
    fake.nodes |= {"pids/0/enable": 1, "pids/0/output": 1}
    assert not connect(fake).state().channels[0].steerable


@pytest.mark.parametrize("model", ["UHFLI", "HF2LI"])
@pytest.mark.parametrize("output", [0, 1, 7])
def test_a_pid_on_any_level_is_a_stray_whatever_the_devices_list_calls_it(labone, model, output):
    fake = labone(model, option=True)
    fake.nodes |= {"pids/3/enable": 1, "pids/3/output": output, "pids/3/outputchannel": 5}
    assert ["pids/3 is on" in stray for stray in connect(fake).state().strays] == [True]


def test_the_second_impedance_unit_is_a_stray_too(labone):
    fake = labone("MFIA", option=True)
    fake.nodes["imps/1/enable"] = 1
    assert "imps/1 is on" in connect(fake).state().strays[0]


def test_the_range_of_an_hf2s_pid_lies_on_both_sides_of_its_centre(labone):
    fake = labone("HF2LI", option=True)
    fake.nodes |= {"pids/0/enable": 1, "pids/0/output": 2, "pids/0/center": 33e3, "pids/0/range": 500.0}
    assert connect(fake).state().channels[0].pll_range_hz == (32.5e3, 33.5e3)


@pytest.mark.parametrize("model", ["MFLI", "HF2LI"])
def test_with_a_drive_from_elsewhere_a_pll_on_the_other_input_is_the_external_reference(labone, model):
    fake = labone(model, wiring=Wiring(kind="stated"))
    fake.lock(0)
    lockin = connect(fake)
    assert lockin.state().channels[0].reference == "pll"  # on the signal itself, it would hide each landing
    fake.nodes |= {"plls/0/adcselect": 1} if model == "HF2LI" else {"pids/0/inputchannel": 1}
    fake.nodes["demods/1/adcselect"] = 1
    state = lockin.state()
    assert (state.channels[0].reference, state.channels[0].fault, state.warnings) == ("external", "", ())
    fake.nodes["plls/0/locked" if model == "HF2LI" else "pids/0/pll/locked"] = 0
    assert "unlocked" in lockin.state().channels[0].fault


@pytest.mark.parametrize(
    "path", ["mods/0/carrier/phaseshift", "mods/0/sidebands/0/phaseshift", "sigins/0/on"]
)
def test_the_phases_of_a_mod_unit_and_the_inputs_switch_are_watched(labone, path):
    fake = labone(option=True, wiring=Wiring(kind="downmix-mod", bias_offsets_hz=[7e3]))
    lockin = connect(fake)
    before = lockin.state().channels[0].panel
    fake.nodes[path] = 1 - fake.nodes[path]
    assert lockin.state().channels[0].panel != before


def test_the_headroom_of_a_scaled_input_is_taken_from_the_instrument_alone(labone):
    fake = labone()
    fake.nodes["sigins/0/scaling"] = 1000.0
    (channel,) = connect(fake).state().channels
    assert (channel.input_range_v, channel.input_used) == (None, 0.25)


def test_every_node_that_the_driver_looks_for_is_in_a_list_of_the_vendors(labone, data, monkeypatch):
    """A node that is missing counts as switched off, so the guard would never miss a misspelt one."""
    asked, honest = set(), Device._node
    monkeypatch.setattr(Device, "_node", lambda self, path: asked.add(kind_of(path)) or honest(self, path))
    for model in ("MFLI", "HF2LI"):
        for wiring in (Wiring(kind="pll"), Wiring(kind="downmix-mod", bias_offsets_hz=[7e3])):
            fake = labone(model, option=True, wiring=wiring)
            lockin = stream(fake)
            lockin.set_frequency(0, F0_HZ)
            lockin.set_output(True)
    listed = {kind for hardware in HARDWARE.values() for kind in vendor_nodes(hardware.vendor_list)}
    assert len(asked) > 60
    assert asked - listed == set()


def test_the_sinc_filter_and_an_undriven_mode_are_warned_of(labone):
    fake = labone("MFLI", resonator(2), option=True)
    fake.nodes |= {"demods/0/sinc": 1, "sigouts/0/enables/1": 0}
    state = connect(fake).state()
    assert ["sinc" in warning for warning in state.warnings] == [True]
    assert ["is off" in channel.fault for channel in state.channels] == [False, True]


def test_starting_makes_the_streams_continuous_and_equally_fast(labone):
    fake = labone("MFLI", resonator(2), option=True)
    fake.nodes |= {"demods/0/trigger": 1, "demods/1/rate": 0.0}
    assert len(stream(fake).read_block(0.01)) == 20


def test_the_running_loop_polls_with_gap_detection_and_never_syncs(labone):
    fake = labone()
    lockin = stream(fake)
    assert fake.calls.index("sync") < fake.calls.index("subscribe")
    fake.calls.clear()
    lockin.set_frequency(0, F0_HZ + 1)
    lockin.read_block(0.01)
    assert set(fake.calls) == {"get", "set", "poll 8"}


def test_a_late_write_shows_in_the_samples_when_it_takes_effect(labone):
    lockin = stream(labone(simulation=resonator(write_latency_s=0.03)))
    drive_hz = lockin.set_frequency(0, F0_HZ + 1)
    assert np.argmax(lockin.read_block(0.05).drive_hz[0] == drive_hz) == 60


@pytest.mark.parametrize("model", HARDWARE)
def test_time_is_exact_however_long_the_device_has_been_on(labone, model):
    assert np.diff(stream(labone(model)).read_block(0.01).time_s) == pytest.approx(5e-4, rel=1e-12)


def test_an_empty_poll_is_normal_and_a_gap_between_polls_counts_once(labone):
    fake = labone()
    lockin = stream(fake)
    fake.meddle = lambda data: {}
    assert len(lockin.read_block(0.01)) == 0
    fake.meddle = lambda data: data
    block = lockin.read_block(0.01)
    assert (block.lost, block.time_s[0]) == (20, 0.02)
    assert lockin.read_block(0.01).lost == 0


def test_holes_filled_with_nan_and_invalid_timestamps_count_as_lost(labone):
    def spoil(data):
        chunk = data[SAMPLES % 0]
        chunk["x"][3:6], chunk["timestamp"][10] = np.nan, 0
        return data

    fake = labone()
    lockin = stream(fake)
    fake.meddle = spoil
    block = lockin.read_block(0.01)
    assert (len(block), block.lost) == (16, 4)
    assert np.isfinite(block.signal).all()


def test_a_change_of_rate_is_no_loss(labone):
    lockin = stream(labone())
    for rate_hz in (500, 10e3):
        lockin.set_sample_rate(rate_hz)
        block = lockin.read_block(0.02)
        assert (len(block), block.lost) == (0.02 * rate_hz, 0)


def test_a_rate_changed_in_labone_is_no_loss(labone):
    fake = labone()
    lockin = stream(fake)
    fake.syncSetDouble("demods/0/rate", 500.0)
    fake.meddle = lambda data: {path: chunk | {"time": {"ratechange": True}} for path, chunk in data.items()}
    assert lockin.read_block(0.02).lost == 0


@pytest.mark.parametrize("skew_ticks", [0, 9000])
def test_modes_that_arrive_out_of_step_are_aligned(labone, skew_ticks):
    """The second demodulator is a poll late, and loses its samples 5 to 7."""
    held = []

    def delay(data):
        late = data.pop(SAMPLES % 1)
        late["timestamp"] = late["timestamp"] + np.uint64(skew_ticks)
        held.append(part(late, np.r_[0:5, 8:20]))
        return data | ({SAMPLES % 1: held.pop(0)} if len(held) > 1 else {})

    def record(meddle):
        fake = labone("MFLI", resonator(2), option=True)
        fake.meddle = meddle or fake.meddle
        lockin = connect(fake)
        lockin.start()
        return Block.join([lockin.read_block(0.01) for _ in range(4)])

    whole, aligned = record(None), record(delay)
    kept = [index for index in range(60) if index % 20 not in (5, 6, 7)]
    assert aligned.lost == 9
    assert np.array_equal(aligned.time_s, whole.time_s[kept])
    assert np.array_equal(aligned.signal, whole.signal[:, kept])


def test_one_silent_demodulator_is_silence_and_then_a_gap(labone):
    fake = labone("MFLI", resonator(2), option=True)
    lockin = stream(fake)
    fake.nodes["demods/1/enable"] = 0
    assert not any(len(lockin.read_block(1.0)) for _ in range(4))
    fake.nodes["demods/1/enable"] = 1
    block = lockin.read_block(0.01)
    assert (len(block), block.lost) == (20, 8000)


@pytest.mark.parametrize(
    ("model", "bit", "marked"),
    [("MFLI", 0, True), ("MFLI", 1, False), ("UHFLI", 5, True), ("HF2LI", 6, True), ("HF2LI", 0, False)],
)
def test_clipping_of_the_input_or_output_in_use_marks_the_samples(labone, model, bit, marked):
    fake = labone(model)
    lockin = stream(fake)
    fake.nodes["status/flags/binary"] = 1 << bit
    during = lockin.read_block(0.01)
    fake.nodes["status/flags/binary"] = 0
    blocks = [during, lockin.read_block(0.01), lockin.read_block(0.01)]
    assert [block.overload.all() for block in blocks] == [marked, marked, False]


@pytest.mark.parametrize("failure", [errors.ConnectionError("reset"), errors.TimeoutError("timed out")])
def test_a_lost_connection_is_told_apart_wherever_it_shows(labone, failure):
    fake = labone()
    lockin = stream(fake)
    fake.failure = failure
    for call in (
        lambda: lockin.read_block(0.01),
        lambda: lockin.set_output(False),
        lockin.stop,
        lockin.connect,
    ):
        with pytest.raises(ConnectionLostError):
            call()
    fake.failure = None
    assert lockin.connect().output_on


def test_a_restarted_device_is_a_lost_connection(labone):
    fake = labone()
    lockin = stream(fake)
    fake._tick = 0
    with pytest.raises(ConnectionLostError, match="restarted"):
        lockin.read_block(0.01)
