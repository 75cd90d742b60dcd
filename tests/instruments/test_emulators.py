"""The emulators against their instruments' documented conversations, with no driver in between."""

import json
import socket

import pytest

from app.cli import main
from app.settings import load_settings
from tests.instruments.conftest import EMULATORS, resonator


@pytest.mark.parametrize(
    ("model", "conversation"),
    [
        ("sr830", [("freq1234.567;FREQ?;OFLT?", b"1234.6\n4\n"), ("SLVL 0.0111;SLVL?", b"0.012\n")]),
        ("sr830", [("SLVL 0;SLVL?;*ESR?", b"0.1\n16\n"), ("BOGUS?", b""), ("*ESR?;*ESR?", b"32\n0\n")]),
        ("sr830", [("OUTX 0;FREQ?", b""), ("OUTX 1;FREQ?", b"32768\n")]),
        ("sr860", [("FREQ 1234.567;FREQ?;OFLT?", b"1234.57;6\n"), ("FREQ 1e6;*ESR?", b"16\n")]),
        ("sr860", [("FREQ ?", b""), ("FREQ1000", b""), ("FREQ?;*ESR?", b"32768;32\n")]),
        ("sr865a", [("FREQ 1234567;FREQ?", b"1234570\n")]),
        ("7270", [("OF 1234567", b"\0\1\0"), ("OF.", b"+1.23456700E+03\n\0\1\0"), ("TC", b"6\n\0\1\0")]),
        ("7270", [("*IDN?", b"\0\3\0"), ("OF. 1e6", b"\0\5\0"), ("OF. nan", b"\0\5\0")]),
    ],
)
def test_replies_follow_the_manuals(clock, model, conversation):
    emulator = EMULATORS[model](resonator(), clock)
    assert [(message, emulator.answer(message)) for message, _ in conversation] == conversation


def test_the_sr830s_snap_gives_y_and_r_on_an_sr860(clock):
    y_v, r_v = map(float, EMULATORS["sr860"](resonator(), clock).answer("SNAP? 1,2").split(b","))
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


def test_emulate_explains_what_it_cannot_do(tmp_path, capsys, serve):
    (tmp_path / "fast.toml").write_text("[[simulator.modes]]\nf0_hz = 1e7", encoding="utf-8")
    (tmp_path / "other.toml").write_text('based_on = "sr830"\nidentity.expect = "SR850"', encoding="utf-8")
    for words, message in (
        (["sr830", "--config", tmp_path / "fast.toml"], "at most 102000 Hz"),
        ([tmp_path / "other.toml"], "no emulator"),
        (["sr830", "--port", serve().server_address[1]], "Cannot listen on port"),
    ):
        assert emulate(*words) == 2
        assert message in capsys.readouterr().err
