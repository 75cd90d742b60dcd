"""The emulators against their instruments' documented conversations, with no driver in between."""

import json
import re
import socket

import pytest

from app.cli import main
from app.cli.emulate import Shutter
from app.cli.practice import practice_settings
from app.settings import load_settings
from drivers.emulators.cabling import GENERATORS, LOCKINS
from tests.instruments.conftest import resonator


@pytest.mark.parametrize(
    ("model", "conversation"),
    [
        ("sr830", [("freq1234.567;FREQ?;OFLT?", b"1234.6\n4\n"), ("SLVL 0.0111;SLVL?", b"0.012\n")]),
        ("sr830", [("SLVL 0;SLVL?;*ESR?", b"0.1\n16\n"), ("BOGUS?", b""), ("*ESR?;*ESR?", b"32\n0\n")]),
        ("sr830", [("OUTX 0;FREQ?", b""), ("OUTX 1;FREQ?", b"32768\n")]),
        ("sr860", [("FREQ 1234.567;FREQ?;OFLT?", b"1234.57;6\n"), ("FREQ 1e6;*ESR?", b"16\n")]),
        ("sr860", [("FREQ ?", b""), ("FREQ1000", b""), ("FREQ?;*ESR?", b"32768;32\n")]),
        (
            "sr844",
            [("HARM?;OFSL?;OFLT?", b"0\n2\n2\n"), ("SLVL?", b""), ("FREQ 12345678;FREQ?", b"12300000\n")],
        ),
        (
            "sr844",
            [("HARM 1;HARM?", b"0\n"), ("FREQ 6e4;HARM 1;FREQ?", b"60000\n"), ("FREQ 4e4;*ESR?", b"16\n")],
        ),
        ("sr865a", [("FREQ 1234567;FREQ?", b"1234570\n")]),
        ("7270", [("OF 1234567", b"\0\1\0"), ("OF.", b"+1.23456700E+03\n\0\1\0"), ("TC", b"6\n\0\1\0")]),
        ("7270", [("*IDN?", b"\0\3\0"), ("OF. 1e6", b"\0\5\0"), ("OF. nan", b"\0\5\0")]),
    ],
)
def test_replies_follow_the_manuals(clock, model, conversation):
    emulator = LOCKINS[model](resonator(), clock)
    assert [(message, emulator.answer(message)) for message, _ in conversation] == conversation


@pytest.mark.parametrize(
    ("model", "conversation"),
    [
        ("sg380", [("AMPR -3.456;AMPR?", b"-3.46\r\n"), ("AMPL -60;AMPL?", b"-6.99\r\n")]),
        ("sg380", [("FREQ 1e8;ENBL 1;ENBR 1", b""), ("ENBL?;ENBR?", b"0;1\r\n")]),
        ("sg380", [("ENBL 1;FREQ 1e8;ENBL?", b"0\r\n"), ("FREQ 1e7;ENBL?", b"1\r\n")]),
        ("33500", [("VOLT:COUP ON;:SOUR2:VOLT 3;:SOUR1:VOLT?", b"+3.000000000000000E+00\n")]),
        ("33500", [("TRAC ON;:SOUR2:FREQ 5;:SOUR1:FREQ?;:TRAC?", b"+5.000000000000000E+00;ON\n")]),
        ("smb100a", [("SOUR:POW:LEV:IMM:AMPL 15;:POW?", b"15\n"), ("POW:OFFS -10;:POWer?", b"5\n")]),
        ("smb100a", [("FREQUE?", b""), ("source1:frequency:cw?", b"10000000\n"), ("SOUR2:FREQ?", b"")]),
        ("33500", [("VOLT 10;:OUTP:LOAD INF;:VOLT?", b"+2.000000000000000E+01\n")]),
        ("33500", [("SOUR2:VOLT 50;:SOUR2:VOLT?", b"+1.000000000000000E+01\n")]),
    ],
)
def test_the_generators_replies_follow_their_documents(clock, model, conversation):
    emulator = GENERATORS[model](LOCKINS["sr830"](resonator(), clock).device)
    assert [(message, emulator.answer(message)) for message, _ in conversation] == conversation


def test_the_sr830s_snap_gives_y_and_r_on_an_sr860(clock):
    y_v, r_v = map(float, LOCKINS["sr860"](resonator(), clock).answer("SNAP? 1,2").split(b","))
    assert (y_v, r_v) == pytest.approx((0.005, 0.01), rel=0.01)


def test_the_server_listens_on_loopback_alone_and_outlives_nonsense(serve):
    bench = serve("sr830")
    assert bench.socket.getsockname()[0] == "127.0.0.1"
    with (
        socket.create_connection(bench.server_address, timeout=10) as client,
        client.makefile("rb") as replies,
    ):
        client.sendall(b"\xff" * 100_000 + b"\nFREQ inf\nOFLT 1e999\nSNAP? \nFRE")
        client.sendall(b"Q?\r\n")
        assert replies.readline() == b"32768\n"


def emulate(*words):
    with pytest.raises(SystemExit) as stopped:
        main(["emulate", *map(str, words), "--seconds", "0"])
    return stopped.value.code


def test_emulate_prints_the_resource_and_writes_a_rig_file_for_it(tmp_path, capsys):
    rig = tmp_path / "rig.toml"
    assert emulate("SR865A", "--write-config", rig) == 0
    settings = load_settings(rig)
    assert capsys.readouterr().out == settings.visa.resource + "\n"
    assert settings.visa.resource.startswith("TCPIP::127.0.0.1::")
    assert settings.modes[0].ready
    assert emulate("7270", "--write-config", rig) == 2
    assert load_settings(rig) == settings
    assert emulate("7270", "--write-config", rig, "--config", rig, "--overwrite", "--json") == 0
    assert json.loads(capsys.readouterr().out)["identity"] == "7270"


def test_emulate_hides_an_unknown_device_behind_generators_and_tells_the_truth_at_the_end(tmp_path, capsys):
    rig = tmp_path / "rig.toml"
    assert (
        emulate("sr830", "--generator", "33500", "--bias-offset", 40e3, "--unknown", "--write-config", rig)
        == 0
    )
    settings, told = load_settings(rig), capsys.readouterr().err
    assert [(each.role, each.output) for each in settings.generators] == [("drive", "1"), ("bias", "2")]
    assert (settings.wiring.bias_offsets_hz, settings.modes[0].calibration) == ((40e3,), "none")
    low_hz, high_hz, true_hz = map(
        float, re.search(r"between (.*) and (.*) Hz.*\n.*at (.*) Hz", told).groups()
    )
    assert low_hz < true_hz < high_hz
    assert true_hz not in (settings.modes[0].f0_hz, settings.simulator.modes[0].f0_hz)


def test_the_shutter_starts_shut_and_follows_what_is_typed(monkeypatch):
    monkeypatch.setattr(Shutter, "_listen", lambda self: None)
    shutter = Shutter(practice_settings(generators=True, stream=False).simulator, by_hand=True)
    seen = [shutter.sample]
    for typed in ("2", "", "", "7"):
        shutter.obey(typed)
        seen.append(shutter.sample)
    landing = [[each.mass_da for each in sample["species"] if sample["landings_per_s"]] for sample in seen]
    assert landing == [[], [1300e3], [], [800e3, 1300e3], []]


def test_emulate_explains_what_it_cannot_do(tmp_path, capsys, serve):
    (tmp_path / "fast.toml").write_text("[[simulator.modes]]\nf0_hz = 1e7", encoding="utf-8")
    (tmp_path / "other.toml").write_text('based_on = "sr830"\nidentity.expect = "SR850"', encoding="utf-8")
    for words, message in (
        (["sr830", "--config", tmp_path / "fast.toml"], "at most 102000 Hz"),
        ([tmp_path / "other.toml"], "no emulator"),
        (["sr830", "--generator", "sg380"], "mix the signal down"),
        (["sr830", "--generator", "sg380", "--bias-offset", -5e4], "add a second"),
        (["sr844", "--generator", "sg380", "--generator", "sg380", "--generator", "sg380"], "Name one"),
        (["sr830", "--bias-offset", -5e4], "needs a generator"),
        (["sr830", "--generator", "sr860"], "not a shipped profile"),
        (["sr830", "--stream"], "no stream"),
        (["sr830", "--port", serve().server_address[1]], "Cannot listen on port"),
    ):
        assert emulate(*words) == 2
        assert message in capsys.readouterr().err
