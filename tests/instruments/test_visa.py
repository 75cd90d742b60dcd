import numpy as np
import pytest

from akfcore.block import Block
from drivers.lockin import ConnectionLostError, InstrumentError
from drivers.visa.lockin import VisaLockIn
from tests.instruments.conftest import EMULATORS, F0_HZ, PEAK_V

READINGS = ("SNAP? 1,2", "SNAP? 0,1", "XY.")
IMPATIENT = {"timeout_s": 0.3}


@pytest.fixture
def connect(cleanup):
    def connect(bench, **changes):
        lockin = VisaLockIn(bench.config.replace(**changes), 1)
        cleanup.callback(lockin.close)
        lockin.connect()
        return lockin

    return connect


def once(bench, messages, change):
    """Alter the next reply to one of `messages`."""

    def meddle(message, reply):
        if message in messages:
            bench.meddle = lambda message, reply: reply
            return change(reply)
        return reply

    bench.meddle = meddle


def hold_back(bench, *messages):
    """Keep the replies to these messages, in turn, until a further one comes, even on a new connection."""
    waiting, held = list(messages), bytearray()

    def meddle(message, reply):
        held.extend(reply)
        if waiting and message == waiting[0]:
            waiting.pop(0)
            return b""
        replies = bytes(held)
        held.clear()
        return replies

    bench.meddle = meddle


@pytest.mark.parametrize("profile", EMULATORS)
def test_connecting_only_asks_and_notes_the_firmware(serve, connect, profile):
    bench = serve(profile)
    assert bench.emulator.identity in connect(bench).state().identity
    assert all("?" in message or " " not in message.replace("DAC. ", "") for message in bench.heard)


@pytest.mark.parametrize(("instrument", "profile"), [("sr860", "sr830"), ("sr830", "sr865a")])
def test_another_model_is_refused_before_anything_else_is_sent(serve, connect, instrument, profile):
    bench = serve(instrument)
    with pytest.raises(InstrumentError, match=f"{instrument.upper()}.*so it is no {profile.upper()}"):
        connect(bench, profile=profile, **IMPATIENT)
    assert bench.heard == ["*IDN?"]


def test_a_port_where_nothing_listens_fails_on_connecting(serve, connect):
    bench = serve()
    bench.__exit__()
    with pytest.raises(ConnectionLostError, match="instrument is on"):
        connect(bench)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resource": ""}, r"set visa\.resource"),
        ({"resource": "my lock-in"}, "Cannot open my lock-in"),
        ({"resource": "ASRL99::INSTR", "profile": "7270"}, "does not cover the interface"),
    ],
)
def test_an_address_that_cannot_work_says_why(serve, connect, changes, message):
    with pytest.raises(InstrumentError, match=message):
        connect(serve(), **changes)


def test_two_modes_are_refused(serve):
    with pytest.raises(InstrumentError, match="one oscillator"):
        VisaLockIn(serve().config, 2)


def test_an_sr830_on_rs232_has_its_reply_port_selected_only_because_it_is_silent(serve, connect):
    bench = serve("sr830")
    bench.emulator.on_rs232 = True
    assert connect(bench, **IMPATIENT).set_frequency(0, 1234.5) == 1234.5
    assert bench.heard[:2] == ["*IDN?", "*IDN?"]
    assert bench.emulator.settings["OUTX"] == 0


def test_silence_mentions_the_reply_port_and_the_ending(serve, connect):
    bench = serve("sr860")
    bench.emulator.greeting, bench.meddle = b"", lambda message, reply: b""
    with pytest.raises(ConnectionLostError, match="reply port and the CR"):
        connect(bench, timeout_s=0.02)


def test_bytes_left_over_from_fast_mode_are_skipped(serve, connect):
    bench = serve("sr830")
    bench.emulator.greeting = bytes(range(256)) * 3
    assert connect(bench).state().channels[0].frequency_hz == F0_HZ


def test_a_7270_that_ends_replies_in_cr_stays_in_step(serve, connect):
    bench = serve("7270")
    bench.emulator.ends_in_cr = True
    lockin = connect(bench, **IMPATIENT)
    assert lockin.set_filter(0, 1, 0.001) == (1, 0.001)
    bench.emulator.choose("SEN", 15)
    lockin.start()
    assert lockin.read_block(0.05).overload.all()


@pytest.mark.parametrize(
    ("profile", "frequency_hz", "read_back_hz", "step_hz"),
    [
        ("sr830", 32768.4321, 32768, 1),
        ("sr830", 101234.5, 101230, 10),
        ("sr830", 1.23456789, 1.2346, 1e-4),
        ("sr860", 32768.4321, 32768.4, 0.1),
        ("sr865a", 1234567.8, 1234570, 10),
        ("7270", 232768.4321, 232768.432, 1e-3),
    ],
)
def test_the_frequency_is_read_back_with_its_step(
    serve, connect, profile, frequency_hz, read_back_hz, step_hz
):
    lockin = connect(serve(profile))
    assert lockin.set_frequency(0, frequency_hz) == read_back_hz
    assert lockin.state().channels[0].frequency_step_hz == pytest.approx(step_hz)


@pytest.mark.parametrize("profile", EMULATORS)
def test_every_filter_in_the_profile_is_the_one_that_the_instrument_takes(serve, connect, profile):
    bench = serve(profile)
    lockin = connect(bench)
    for index, tc_s in enumerate(bench.emulator.time_constants_s):
        order = index % (2 if profile == "7270" and tc_s < 5e-3 else 4) + 1
        assert lockin.set_filter(0, order, 1.0 * tc_s) == (order, tc_s)
        truth = bench.emulator.rig.config.modes[0]
        assert (truth.order, truth.tc_s) == (order, tc_s)


@pytest.mark.parametrize(("profile", "sent"), [("sr830", "OFLT 8"), ("sr860", "OFLT 10"), ("7270", "TC 12")])
def test_100_ms_has_the_index_that_the_manual_gives(serve, connect, profile, sent):
    bench = serve(profile)
    connect(bench).set_filter(0, 2, 0.1)
    assert sent in bench.heard


@pytest.mark.parametrize("profile", EMULATORS)
def test_a_value_beyond_the_instrument_is_never_sent(serve, connect, profile):
    bench = serve(profile)
    lockin = connect(bench)
    assert lockin.set_frequency(0, bench.emulator.highest_hz) == bench.emulator.highest_hz
    bench.heard.clear()
    with pytest.raises(InstrumentError, match="choose from"):
        lockin.set_frequency(0, 1.001 * bench.emulator.highest_hz)
    with pytest.raises(InstrumentError, match="choose from"):
        lockin.set_amplitude(0, 5.1)
    assert bench.heard == []


def test_an_sr830_says_what_remains_when_off_and_refuses_less(serve, connect):
    bench = serve("sr830")
    lockin = connect(bench)
    with pytest.raises(InstrumentError, match=r"from 0\.004"):
        lockin.set_amplitude(0, 0.001)
    lockin.set_output(False)
    assert bench.emulator.amplitude_v == 0.004
    assert lockin.state().stays_on == ("4 mV from the SR830's sine output",)


def test_an_output_turned_up_by_hand_is_reported_as_on(serve, connect):
    bench = serve()
    lockin = connect(bench)
    lockin.set_output(False)
    bench.emulator.amplitude_v = 0.05
    state = lockin.state()
    assert (state.output_on, state.channels[0].amplitude_v) == (True, 0.05)


def test_an_amplitude_that_comes_out_too_high_is_taken_down(serve, connect):
    bench = serve()
    lockin = connect(bench)
    once(bench, ["SLVL?"], lambda reply: b"2.0\n")
    with pytest.raises(InstrumentError, match="gave 2 V"):
        lockin.set_amplitude(0, 0.2)
    assert bench.emulator.amplitude_v == 0.004


@pytest.mark.parametrize(
    ("profile", "setting", "value", "cause", "steerable"),
    [
        ("sr830", "FMOD", 0, "external", False),
        ("sr830", "HARM", 2, "harmonic", False),
        ("sr860", "RSRC", 1, "external", False),
        ("sr865a", "ADVFILT", 1, "advanced filter", True),
        ("sr860", "SYNC", 1, "synchronous filter", True),
        ("7270", "IE", 2, "external", False),
        ("7270", "IE", 0, "FIR", True),
        ("7270", "NOISEMODE", 1, "noise measurement", True),
        ("7270", "SYNC", 2, "synchronous", True),
    ],
)
def test_settings_that_break_the_model_are_warned_of(
    serve, connect, profile, setting, value, cause, steerable
):
    bench = serve(profile)
    bench.emulator.choose(setting, value)
    state = connect(bench).state()
    assert cause in (state.warnings[-1] if steerable else state.channels[0].obstacle)
    assert state.channels[0].steerable == steerable


def test_a_frequency_that_does_not_take_is_an_error(serve, connect):
    bench = serve("sr830")
    lockin = connect(bench)
    bench.emulator.choose("FMOD", 0)
    with pytest.raises(InstrumentError, match="reference is internal"):
        lockin.set_frequency(0, 1000)


def test_a_check_that_old_firmware_lacks_is_given_up(serve, connect):
    bench = serve("sr865a")
    del bench.emulator.settings["ADVFILT"]
    lockin = connect(bench, **IMPATIENT)
    bench.heard.clear()
    assert "does not answer ADVFILT?" in lockin.state().warnings[0]
    assert "ADVFILT?" not in bench.heard


def test_a_time_constant_that_the_instrument_changes_shows_in_the_state(serve, connect):
    bench = serve("sr830")
    lockin = connect(bench)
    bench.emulator.choose("OFLT", 7)
    assert lockin.state().channels[0].tc_s == 0.03


def test_a_reading_is_timed_midway_through_its_query(serve, connect, clock):
    bench = serve()
    lockin = connect(bench)
    lockin.start()
    once(bench, READINGS, lambda reply: clock.sleep(0.008) or reply)
    time_s = lockin.read_block(0.1).time_s
    assert time_s[:4] == pytest.approx([0.004, 0.01, 0.02, 0.03], abs=1e-3)
    assert np.ptp(np.diff(time_s[1:])) > 1e-5


def test_a_reading_whose_reply_was_held_up_is_left_out_since_its_time_is_unknown(serve, connect, clock):
    bench = serve()
    lockin = connect(bench)
    lockin.start()
    once(bench, READINGS, lambda reply: clock.sleep(0.05) or reply)
    assert lockin.read_block(0.1).time_s[:3] == pytest.approx([0.05, 0.06, 0.07], abs=1e-3)


def test_a_slow_link_lowers_the_rate(serve, connect, clock):
    bench = serve()
    bench.meddle = lambda message, reply: clock.sleep(0.025) or reply
    lockin = connect(bench)
    assert lockin.state().sample_rate_hz == lockin.set_sample_rate(1000) == pytest.approx(0.8 / 0.0254, abs=1)


def test_the_drive_moves_after_a_reading_and_in_one_packet(serve, connect, monkeypatch):
    bench = serve("sr830")
    lockin = connect(bench)
    lockin.start()
    packets, resource = [], lockin._link._resource
    send = resource.write_raw
    monkeypatch.setattr(resource, "write_raw", lambda packet: packets.append(packet) or send(packet))
    lockin.set_frequency(0, 32770)
    assert packets[-2:] == [b"SNAP? 1,2\n", b"FREQ 32770\nFREQ?\n"]


@pytest.mark.parametrize("rate_hz", [2, 50, 200])
def test_the_drive_moves_midway_between_two_readings_as_the_tracker_assumes(serve, connect, clock, rate_hz):
    bench, heard = serve("sr860"), []
    lockin = connect(bench)
    lockin.set_sample_rate(rate_hz)
    lockin.start()
    lockin.read_block(0.01)
    bench.meddle = lambda message, reply: heard.append((message[:5], clock())) or reply
    lockin.set_frequency(0, 32770)
    lockin.read_block(1)
    (moved_s,) = (time_s for message, time_s in heard if message == "FREQ ")
    before_s, after_s, *_ = (time_s for message, time_s in heard if message == "SNAP?")
    assert (moved_s - before_s) / (after_s - before_s) == pytest.approx(0.5, abs=0.1)


def test_readings_around_a_turn_of_the_frequency_knob_are_spoilt_and_the_turn_is_reported(serve, connect):
    bench = serve()
    lockin = connect(bench)
    lockin.start()
    bench.emulator.tune(33000)
    assert np.isnan(Block.join([lockin.read_block(0.045), lockin.read_block(0.05)]).signal).all()
    assert "changed on the lock-in" in lockin.state().channels[0].fault
    lockin.read_block(0.01)
    block = lockin.read_block(0.05)
    assert np.isfinite(block.signal).all()
    assert (block.drive_hz == 33000).all()
    assert lockin.state().channels[0].fault == ""


@pytest.mark.parametrize(
    ("profile", "setting", "tight"), [("sr830", "SENS", 18), ("sr860", "IRNG", 4), ("7270", "SEN", 18)]
)
def test_an_overload_marks_its_block_alone(serve, connect, profile, setting, tight):
    bench = serve(profile)
    lockin = connect(bench)
    lockin.set_amplitude(0, 0.2)
    lockin.start()
    marks, wide = [], bench.emulator.settings[setting]
    for value in (wide, tight, wide):
        bench.emulator.choose(setting, value)
        marks.append(lockin.read_block(0.05).overload.all())
    assert marks == [False, True, False]


@pytest.mark.parametrize(
    ("profile", "query"), [("sr830", "FREQ?"), ("sr860", "SLVL?"), ("7270", "OF."), ("7270", "TC")]
)
def test_a_late_reply_is_never_taken_for_the_next_answer(serve, connect, profile, query):
    bench = serve(profile)
    lockin = connect(bench, **IMPATIENT)
    before = lockin.state()
    hold_back(bench, query)
    assert lockin.state() == before
    assert lockin.state() == before


def test_a_late_identity_is_not_taken_for_a_frequency_of_7270_hz(serve, connect):
    bench = serve("7270")
    lockin = connect(bench, **IMPATIENT)
    before = lockin.state()
    hold_back(bench, "OF.", "ID")
    with pytest.raises(ConnectionLostError, match="gone silent"):
        lockin.state()
    assert lockin.connect() == before


@pytest.mark.parametrize("garbled", [b"", b"0.01\n", b"1,2,3\n", b"32768,0.1\n", b"nan,0\n", b"\xff\x00?\n"])
def test_a_missing_or_implausible_reading_is_lost_and_the_stream_goes_on(serve, connect, garbled):
    bench = serve()
    lockin = connect(bench, **IMPATIENT)
    lockin.start()
    once(bench, READINGS, lambda reply: garbled)
    block = Block.join([lockin.read_block(0.05), lockin.read_block(0.05)])
    assert block.lost == 1
    assert len(block) >= 8
    assert abs(block.signal) == pytest.approx(PEAK_V, rel=0.01)


def test_a_peer_that_hangs_up_is_reopened_and_one_that_is_gone_is_a_lost_connection(serve, connect):
    bench = serve()
    lockin = connect(bench, **IMPATIENT)
    bench.hang_up()
    assert lockin.connect().channels[0].frequency_hz == F0_HZ
    lockin.start()
    bench.__exit__()
    for _ in range(2):
        with pytest.raises(ConnectionLostError):
            lockin.read_block(0.05)
