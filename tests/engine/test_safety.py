import time
from dataclasses import replace

import numpy as np
import pytest

from akfcore.block import Block
from akfcore.loop import SlowLoop
from akfcore.tracking import Tracker
from app.engine import link
from app.recording import Recording
from drivers.lockin import ConnectionLostError, InstrumentError
from tests.engine.rigs import assert_found, beam, wait_until


def spoil_between(engine, start_s, end_s, spoil):
    engine.lockin.spoil = lambda block: spoil(block) if start_s < block.time_s[0] < end_s else block


def cut_link(engine, time_s):
    """Returns the times of the attempts to connect again, which fail while `engine.refusing`."""
    attempts, connect = [], engine.lockin.connect

    def reconnect():
        attempts.append(time.monotonic())
        if engine.refusing:
            raise InstrumentError("Nobody answers.")
        return connect()

    def cut():
        engine.lockin.connect = reconnect
        raise ConnectionLostError("The cable is out.")

    engine.refusing = True
    engine.at(time_s, cut)
    return attempts


@pytest.mark.parametrize(
    ("spoil", "state"),
    [
        (lambda block: replace(block, overload=True), "overload"),
        (lambda block: replace(block, signal=block.signal * np.nan), "no data"),
    ],
)
def test_a_bad_signal_holds_the_drive_says_so_and_is_no_landing(bench, spoil, state):
    engine = bench(beam())
    spoil_between(engine, 0.2, 0.5, spoil)
    engine.look(0.45)
    engine.look(0.95)
    engine.rig.land([-30], 0.85)
    assert_found(engine.run(1.0), [(0.85, -30)])
    assert engine.writes_between(0.205, 0.505) == []
    assert engine.seen[0.45].loops == (state,)
    assert any("held" in warning for warning in engine.seen[0.45].warnings)
    assert (engine.seen[0.95].loops, engine.seen[0.95].warnings) == (("locked",), ())


def test_a_pulled_cable_holds_the_drive_and_gives_no_flood_of_events(bench):
    engine = bench(beam())
    spoil_between(engine, 0.2, 0.7, lambda block: replace(block, signal=block.signal - block.signal.mean()))
    engine.rig.land([-30], 0.85)
    engine.look(0.5)
    assert_found([event for event in engine.run(1.0) if event.time_s > 0.25], [(0.85, -30)])
    assert engine.writes_between(0.205, 0.705) == []
    assert (engine.seen[0.5].loops, engine.seen[0.5].tracking) == (("no lock",), False)


def test_silence_holds_the_drive_and_in_the_end_counts_as_a_lost_link(bench, monkeypatch):
    monkeypatch.setattr(link, "_SILENCE_S", 0.03)
    engine = bench(beam())
    engine.lockin.spoil = lambda block: Block.empty(1) if engine.rig.time_s > 0.1 else block
    engine.start().result()
    wait_until(lambda: engine.said("stopped sending"))
    assert engine.said("sends no samples")
    assert engine.snapshot.loops == ("no data",)
    assert engine.writes_between(0.11, np.inf) == []
    engine.lockin.spoil = lambda block: block
    wait_until(lambda: engine.snapshot.loops == ("locked",))


def test_a_dropped_link_is_retried_ever_more_slowly_and_the_gap_is_marked(bench, monkeypatch, tmp_path):
    monkeypatch.setattr(link, "_FIRST_RETRY_S", 0.04)
    engine = bench(beam())
    attempts = cut_link(engine, 0.2)
    engine.record(tmp_path / "run.h5").result()
    engine.rig.land([-30], 0.4)
    engine.start().result()
    wait_until(lambda: len(attempts) >= 3)
    assert (engine.snapshot.phase, engine.snapshot.loops) == ("reconnecting", ("no data",))
    engine.refusing = False
    wait_until(lambda: engine.rig.time_s > 0.5)
    engine.stop().result()
    assert all(np.diff(attempts[:4]) >= [0.08, 0.16, 0.32])
    assert_found(engine.events.all(), [(engine.true_events[0].time_s, -30)])
    block = Block.join(list(Recording(tmp_path / "run.h5").blocks()))
    assert block.lost == engine.snapshot.lost_samples == round(np.diff(block.time_s).max() * 50e3) - 1
    assert block.lost > 0.5 * 50e3


def test_a_timed_run_ends_even_if_the_link_never_returns(bench):
    engine = bench(beam())
    cut_link(engine, 0.1)
    engine.run(0.2)
    assert engine.snapshot.samples < 0.2 * 50e3


def test_output_off_while_the_link_is_down_is_sent_when_it_returns(bench):
    engine = bench(beam())
    cut_link(engine, 0.1)
    engine.start().result()
    wait_until(lambda: engine.snapshot.phase == "reconnecting")
    with pytest.raises(InstrumentError, match="as soon as it is back"):
        engine.set_output(False).result()
    engine.refusing = False
    wait_until(lambda: engine.snapshot.loops == ("output off",))
    assert not engine.rig.output_on


def test_a_sweep_that_loses_the_link_puts_the_drive_back_when_it_returns(bench):
    engine = bench(beam().with_loop(law="off"))
    engine.at(0.1, lambda: engine.sweep(0, 1e7 + 3e3, 1e7 + 9e3), keep="sweep")
    cut_link(engine, 0.2)
    engine.refusing = False
    engine.start().result()
    wait_until(lambda: engine.rig.time_s > 0.5)
    assert engine.seen["sweep"].cancelled()
    assert engine.rig.modes[0].drive_hz == 1e7
    assert (engine.events.all(), engine.snapshot.error) == ([], None)


def test_output_off_ends_a_sweep_and_neither_off_nor_on_is_an_event(bench):
    engine = bench(beam())
    engine.at(0.1, lambda: engine.sweep(0, 1e7 - 3e3, 1e7 + 3e3), keep="sweep")
    engine.at(0.2, lambda: engine.set_output(False))
    engine.look(0.3)
    engine.at(0.4, lambda: engine.set_output(True))
    engine.at(0.6, lambda: engine.set_output(False))
    engine.at(0.7, lambda: engine.set_output(True))
    engine.rig.land([-30], 0.9)
    assert_found(engine.run(1.0), [(0.9, -30)])
    assert engine.seen["sweep"].cancelled()
    assert engine.seen[0.3].loops == ("output off",)
    assert engine.writes_between(0.225, 0.4) == []


def test_the_loop_never_leaves_the_limits(bench):
    engine = bench(beam().with_mode(0, frequency_min_hz=1e7 - 104), step_hz=7.0)
    engine.rig.land([-400], 0.1)
    engine.look(0.5)
    engine.run(0.6)
    assert 1e7 - 104 <= min(value for _, _, value in engine.lockin.writes) < 1e7 - 90
    assert engine.seen[0.5].loops == ("at limit",)


@pytest.mark.parametrize("where", [(Tracker, "process"), (SlowLoop, "step")])
def test_an_internal_error_opens_the_loop_keeps_the_recording_and_is_told(
    bench, monkeypatch, tmp_path, where
):
    def fail(*_, **__):
        raise ZeroDivisionError("planted")

    engine = bench(beam())
    engine.record(tmp_path / "run.h5").result()
    engine.at(0.1, lambda: monkeypatch.setattr(*where, fail))
    engine.run(0.3)
    assert engine.snapshot.settings.loop.law == "off"
    assert "planted" in engine.snapshot.error
    assert sum(message.level == "error" for message in engine.snapshot.messages) == 1
    assert engine.writes_between(0.115, 1) == []
    assert Recording(tmp_path / "run.h5").samples == 15_000


def test_a_refused_write_opens_the_loop_and_tracking_goes_on(bench):
    def refuse(*_):
        raise InstrumentError("The oscillator is busy.")

    engine = bench(beam())
    engine.at(0.1, lambda: setattr(engine.lockin, "set_frequency", refuse))
    engine.rig.land([-30], 0.2)
    assert_found(engine.run(0.3), [(0.2, -30)])
    assert engine.snapshot.error == "The oscillator is busy. The loop is open, and the drive is held."


def test_a_fault_elsewhere_in_the_program_can_open_the_loop(bench):
    engine = bench(beam())
    engine.at(0.1, lambda: engine.open_loop("The window failed."))
    engine.run(0.2)
    assert engine.snapshot.loops == ("off",)
    assert engine.writes_between(0.125, 1) == []
    assert engine.said("The window failed.")
