import re
import socket
import threading
from pathlib import Path

import pytest
from pyvisa.constants import ControlFlow

from akfcore.errors import InputError
from drivers.emulators.cabling import GENERATORS, LOCKINS
from drivers.emulators.srs import SR860
from drivers.lockin import InstrumentError
from drivers.visa.generator import VisaGenerator
from drivers.visa.lockin import VisaLockIn
from drivers.visa.profile import generator_profile_names, load_profile, profile_names
from drivers.wiring import Wiring
from tests.instruments.conftest import F0_HZ, PEAK_V, Bench, resonator

MANUAL = Path(__file__).parents[2] / "docs" / "instruments" / "profiles.md"


def examples():
    return re.findall(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def own(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "own.toml").write_text(text, encoding=encoding)
        return str(tmp_path / "own.toml")

    return write


@pytest.fixture
def use(serve, own, cleanup):
    def connect(instrument, text):
        bench = serve(instrument)
        lockin = VisaLockIn(bench.config.replace(profile=own(text), timeout_s=0.3), 1)
        cleanup.callback(lockin.close)
        lockin.connect()
        return lockin, bench

    return connect


def test_every_shipped_profile_has_an_emulator():
    assert (profile_names(), generator_profile_names()) == (sorted(LOCKINS), sorted(GENERATORS))


@pytest.mark.parametrize("example", [0, 1])
def test_the_manuals_examples_drive_an_instrument_with_no_code(use, example):
    lockin, _ = use("sr830", examples()[example])
    assert lockin.set_frequency(0, F0_HZ) == F0_HZ
    lockin.start()
    assert abs(lockin.read_block(0.1).signal) == pytest.approx(PEAK_V, rel=0.01)


def test_units_turn_whole_millihertz_and_counts_into_hertz_and_volts(use):
    lockin, bench = use(
        "7270",
        """based_on = "7270"
        frequency = {set = "OF {value}", query = "OF", unit = 1e-3}
        reading = {query = "XY", unit_v = 1e-4}""",
    )
    assert lockin.set_frequency(0, 32768.1234) == pytest.approx(32768.123, abs=1e-9)
    assert "OF 32768123" in bench.heard
    lockin.start()
    assert abs(lockin.read_block(0.05).signal) == pytest.approx(PEAK_V, rel=0.02)


@pytest.mark.parametrize("instrument", ["sr830", "sr860", "7270"])
def test_the_profiles_of_version_1_still_drive_their_instruments(use, instrument):
    text = (Path(__file__).parent / "version1" / f"{instrument}.toml").read_text(encoding="utf-8")
    assert "format_version = 1" in text
    lockin, bench = use(instrument, text)
    assert lockin.set_filter(0, 1, 0.001) == (1, 0.001)
    assert (lockin.set_frequency(0, F0_HZ), lockin.set_amplitude(0, 0.2)) == (F0_HZ, 0.2)
    lockin.start()
    assert abs(lockin.read_block(0.1).signal[0, -1]) == pytest.approx(2 * PEAK_V, rel=0.01)
    bench.emulator.follow_reference()
    state = lockin.state()
    assert (state.channels[0].steerable, state.channels[0].reference) == (False, "external")
    assert "cannot be steered" in state.warnings[-1]


def test_a_profile_of_version_1_for_a_sister_model_survives_what_its_base_has_gained(use):
    lockin, _ = use(
        "sr844",
        """format_version = 1
        based_on = "sr830"
        identity.expect = "SR844"
        amplitude.query = "PHAS?"
        checks = []""",
    )
    state = lockin.state()
    assert (state.channels[0].steerable, state.channels[0].frequency_hz) == (True, 32800)
    assert "does not answer OEXP? 1" in state.warnings[0]


def test_an_sr844_at_2f_is_told_and_tells_the_frequency_that_it_detects(serve, cleanup):
    bench = serve("sr844")
    lockin = VisaLockIn(bench.config, 1, Wiring(kind="half"))
    cleanup.callback(lockin.close)
    bench.emulator.answer("FREQ 2e6;HARM 1")
    assert lockin.connect().channels[0].frequency_hz == 2e6
    assert lockin.set_frequency(0, 3.3e6) == 3.3e6
    assert ("FREQ 3300000" in bench.heard, bench.emulator.oscillator.frequency_hz) == (True, 1.65e6)


@pytest.mark.parametrize(
    ("instrument", "commands", "gate", "named"),
    [
        ("sr830", ["ISRC 1", "ICPL 1", "ILIN 3", "RMOD 0"], "AUXV 4,-2.5", "SR830's Aux Out 4"),
        ("sr844", ["INPZ 1", "REFZ 1", "WRSV 2"], "AUXO 2,-2.5", "SR844's Aux Out 2"),
        ("sr860", ["IVMD 1", "ISRC 1", "ICPL 1", "CRAT 0,1", "CRAT 1,1"], "AUXV 0,-2.5", "SR860's Aux Out 1"),
        ("7270", ["IMODE 1", "VMODE 3"], "DAC. 3 -2.5", "7270's DAC 3"),
    ],
)
def test_the_input_and_a_gate_voltage_are_watched(use, instrument, commands, gate, named):
    lockin, bench = use(instrument, f'based_on = "{instrument}"')
    for command in (*commands, gate):
        before = lockin.state().channels[0].panel
        with bench.lock:
            bench.emulator.answer(command)
        assert lockin.state().channels[0].panel != before
    assert any(text.startswith("-2.5 V from") and text.endswith(named) for text in lockin.state().stays_on)


def test_a_generator_is_switched_off_with_no_connection_and_nothing_else_asked(
    serve, add_generators, cleanup
):
    (source,) = add_generators(serve("sr830"), "33500")
    generator = VisaGenerator(source.config)
    cleanup.callback(generator.close)
    generator.set_output(False)
    assert (source.output.on, source.bench.heard) == (False, ["*IDN?", "OUTP1 0", "OUTP1?"])


class OtherMake(SR860):
    """It wants a set-up command before it reads, and takes its filter in seconds and words."""

    set_up = False
    slopes = ("R6", "R12", "R18", "R24")

    def answer(self, message):
        match message.split():
            case [":DATA", "XY"]:
                self.set_up = True
            case [":FETC?"] if self.set_up:
                return super().answer("SNAP? 0,1")
            case [":TCON?"]:
                return b"%.6E\n" % self.time_constants_s[self.settings["OFLT"]]
            case [":TCON", seconds]:
                self.choose("OFLT", self.time_constants_s.index(float(seconds)))
            case [":SLOP?"]:
                return self.slopes[self.settings["OFSL"]].encode() + b"\n"
            case [":SLOP", word]:
                self.choose("OFSL", self.slopes.index(word.upper()))
            case [":FILT?"]:
                return b"MOV\n"
            case _:
                return super().answer(message)
        return b""


def test_the_manuals_example_of_set_up_commands_words_and_seconds_works(own, clock, cleanup):
    bench = cleanup.enter_context(Bench("sr860", OtherMake(resonator(), clock), clock))
    lockin = VisaLockIn(bench.config.replace(profile=own(examples()[2]), timeout_s=0.3), 1)
    cleanup.callback(lockin.close)
    assert "moving average" in lockin.connect().warnings[0]
    assert lockin.set_filter(0, 3, 0.0028) == (3, 0.003)
    assert {":SLOP R18", ":TCON 0.003"} < set(bench.heard)
    bench.emulator.choose("OFLT", 21)
    assert lockin.state().channels[0].tc_s == 30e3  # which the profile does not list


def test_the_manuals_example_of_a_generator_works(serve, add_generators, own, cleanup):
    (source,) = add_generators(serve("sr844"), "smb100a")
    generator = VisaGenerator(source.config.replace(profile=own(examples()[3])))
    cleanup.callback(generator.close)
    assert generator.connect().frequency_hz == F0_HZ
    assert generator.set_amplitude(0.05) == pytest.approx(source.output.amplitude_v)


def test_a_serial_line_gets_its_parameters_and_may_echo_and_prompt(serve, own, cleanup):
    bench = serve("7270")
    bench.emulator.ends_in_cr = True
    echoing = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))

    def converse():
        with echoing.accept()[0] as line:
            heard = b""
            while character := line.recv(1):
                line.sendall(character)
                heard += character
                if character == b"\r":
                    with bench.lock:
                        reply, heard = bench.emulator.answer(heard.decode()).strip(), b""
                    line.sendall((reply and reply + b"\r\n") + b"*")

    thread = threading.Thread(target=converse, daemon=True)
    thread.start()
    cleanup.callback(thread.join, 10)
    profile = own(
        """based_on = "7270"
        framing = [{write_end = "\\r", read_end = "\\n", echo = true}]
        serial = {data_bits = 7, parity = "even", stop_bits = 2, flow_control = "rts_cts"}"""
    )
    resource = f"ASRLsocket://127.0.0.1:{echoing.getsockname()[1]}::INSTR"
    lockin = VisaLockIn(bench.config.replace(resource=resource, profile=profile, baud_rate=19200), 1)
    cleanup.callback(lockin.close)
    lockin.connect()
    assert lockin.set_frequency(0, 1234.5) == 1234.5
    port = lockin._link._resource
    assert (port.baud_rate, port.data_bits, port.parity.name, port.stop_bits.name) == (
        19200,
        7,
        "even",
        "two",
    )
    assert port.flow_control == ControlFlow.rts_cts


@pytest.mark.parametrize(
    ("instrument", "mistake"),
    [
        ("sr830", 'reading.query = "SNAP? 0,1"'),
        ("sr860", 'reading.query = "SNAP?0,1"'),
        ("sr860", 'frequency.set = "FREQ{value}"'),
        ("sr860", "time_constant.values = [1e-5, 3e-5]"),
        ("7270", 'frequency.set = "OF {value}"'),
        ("7270", 'framing = [{write_end = "\\n", read_end = "\\n"}]'),
    ],
)
def test_a_wrong_profile_fails_against_the_emulator(use, instrument, mistake):
    with pytest.raises(InstrumentError):
        use(instrument, f'based_on = "{instrument}"\n{mistake}')[0].set_frequency(0, 30000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_may_be_saved_in_any_encoding(own, encoding):
    assert load_profile(own('based_on = "sr830"\r\nname = "Gerät"', encoding)).name == "Gerät"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 3\nfuture = 1", "format 3.*update NEMScope"),
        ('based_on = "own.toml"', "not a shipped profile"),
        ('name = "Mine"', "own.toml, identity is missing"),
        ("frequency.stp = 1", "did you mean step"),
        ('frequency.set = "FREQ"', r"put \{value\} in it"),
        ('frequency.set = "FREQ {value}\\nSLVL 5"', "one line of ASCII"),
        ("frequency.min = 1e9", "min must be below max"),
        ('identity.expect = "("', "not a regular expression"),
        ("order.values = [6, 12, 18, 24]", "divide dB/octave by 6"),
        ("time_constant.values = [0, 1]", "above zero"),
        ('order.words = ["A", "B"]', "one word for each"),
        ('order.words = ["A", "B", "C", "D;SLVL 5"]', "not one word"),
        ('reference.internal = "1 SLVL"', "not one word"),
        ('serial.parity = "high"', "parity cannot be"),
        ('based_on = "sr830"\nsetup = ["OUTX 1\\rSLVL 5"]', "one line of ASCII"),
    ],
)
def test_a_mistake_in_a_profile_is_named(own, text, message):
    base = 'based_on = "sr830"\n' if "." in text.split("=")[0] else ""
    with pytest.raises(InputError, match=message):
        load_profile(own(base + text))


def test_an_unknown_name_lists_the_profiles():
    with pytest.raises(InputError, match="7270, sr830, sr844, sr860, sr865a"):
        load_profile("sr850")
