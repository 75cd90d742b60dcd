import errno
import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from akfcore.block import Block
from akfcore.errors import InputError
from app.pipeline import Setup
from app.recording import Curve, Recorder, Recording, RecordingError, is_recording, ordered, writer
from app.recording.layout import to_rows
from app.recording.ordered import OrderedFile
from app.settings import load_preset
from drivers.simulator.rig import SimulatedRig
from tests.engine.rigs import assert_found, beam, replayed, wait_until

VERSION_1 = Path(__file__).with_name("version1.h5")


def test_a_replay_is_exact_through_changes_pauses_and_learnt_noise(bench, tmp_path):
    engine = bench(beam(landings_per_s=2).with_mode(0, s_th_per_hz=None))
    for time_s in np.arange(0.1, 4.2, 0.13):
        engine.rig.land(time_s=time_s)
    edits = [
        lambda settings: settings.replace(detector={"false_alarms_per_hour": 10}),
        lambda settings: settings.with_mode(0, q=1.01e4, f0_hz=1e7 - 500),
        lambda settings: settings.with_mode(0, drive_amplitude_v=0.2),
        lambda settings: settings.with_loop(law="akf"),
        lambda settings: settings.replace(instrument={"sample_rate_hz": 40e3}),
        lambda settings: settings.with_mode(0, kd=0.35),
    ]
    for number, edit in enumerate(edits):
        engine.at(2.2 + 0.2 * number, lambda edit=edit: engine.change(edit))
    engine.at(3.4, lambda: engine.sweep(0, 1e7 - 3e3, 1e7, 5))
    engine.at(3.8, lambda: engine.note("Valve open, 5 µbar\n=1"))
    engine.record(tmp_path / "run.h5").result()
    live = engine.run(4.2)
    events, estimates_hz = replayed(tmp_path / "run.h5")
    assert len(live) > 20
    assert events == live
    assert np.array_equal(estimates_hz, engine.history.view(0, 5, 10**6).estimate_hz, equal_nan=True)
    (note,) = (note for note in Recording(tmp_path / "run.h5").notes if note.level == "note")
    assert (note.text, note.time_s) == ("Valve open, 5 µbar\n=1", pytest.approx(3.8, abs=0.03))


def test_noise_that_was_learnt_only_as_the_run_ended_replays_exactly(bench, tmp_path):
    engine = bench(beam().with_mode(0, kd=None))
    engine.rig.land([-30], 0.2)
    engine.record(tmp_path / "run.h5").result()
    live = engine.run(0.4)
    assert_found(live, [(0.2, -30)])
    assert replayed(tmp_path / "run.h5")[0] == live


def test_a_recording_begun_mid_run_replays_exactly(bench, tmp_path):
    engine = bench(beam())
    for time_s in np.arange(0.05, 1.5, 0.1):
        engine.rig.land(time_s=time_s)
    engine.at(0.3, lambda: engine.change(lambda settings: settings.with_mode(0, kd=0.32)))
    engine.at(0.5, lambda: engine.record(tmp_path / "run.h5"))
    live = engine.run(1.5)
    start_s = Recording(tmp_path / "run.h5").span_s[0]
    recorded = [event for event in live if event.time_s >= start_s]
    assert 3 < len(recorded) < len(live)
    assert replayed(tmp_path / "run.h5")[0] == recorded


@pytest.mark.parametrize("wrong", [{"amplitude_v": 1.0}, {"calibration": "none"}])
def test_a_run_with_a_wrong_calibration_can_be_saved_by_a_replay(bench, tmp_path, wrong):
    engine = bench(beam().with_mode(0, **wrong))
    engine.rig.land([-30], 0.2)
    engine.record(tmp_path / "run.h5").result()
    assert engine.run(0.3) == replayed(tmp_path / "run.h5")[0] == []
    assert_found(replayed(tmp_path / "run.h5", lambda _: beam())[0], [(0.2, -30)])


def test_an_override_applies_to_the_whole_replay():
    deaf, _ = replayed(VERSION_1, lambda settings: settings.replace(detector={"threshold": 1e12}))
    assert deaf == []


def test_a_recording_of_version_1_opens_and_gives_its_events():
    recording = Recording(VERSION_1)
    assert is_recording(VERSION_1)
    assert [note.text for note in recording.notes if note.level == "note"] == ["Shutter open"]
    assert recording.setups[-1][1].settings.detector.false_alarms_per_hour == 0.1
    assert_found(replayed(VERSION_1)[0], [(0.03, -40), (0.08, -25)])


def test_a_recording_of_version_2_opens_and_gives_its_events_their_live_numbers():
    path = VERSION_1.with_name("version2.h5")
    recording = Recording(path)
    assert (recording.work["sample"], recording.settings.device.geometry) == ("GroEL", "string")
    assert recording.curves[0].columns["deviation_hz"].tolist() == [0.3, 0.1]
    events, _ = replayed(path, lambda settings: settings.replace(detector={"false_alarms_per_hour": 1e-3}))
    assert_found(events, [(0.15, -40), (0.2, -25)])
    assert [event.id for event in events] == [2, 3]


def test_a_newer_recording_is_refused(tmp_path):
    path = shutil.copy(VERSION_1, tmp_path / "new.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="newer NEMScope"):
        Recording(path)


def test_a_file_is_never_overwritten_unasked(bench, tmp_path):
    path = tmp_path / "run.h5"
    engine = bench(beam())
    engine.record(path).result()
    assert not path.exists()
    path.write_bytes(b"came in between")
    engine.run(0.1)
    assert "has stopped" in engine.snapshot.error
    with pytest.raises(InputError, match="exists"):
        engine.record(path).result()
    assert path.read_bytes() == b"came in between"
    engine.record(path, overwrite=True).result()
    engine.run(0.1)
    assert Recording(path).samples == 5000
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_cannot_be_begun_stops_the_recording_with_its_cause(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ordered, "_write", refuse)
    recorder = Recorder(tmp_path / "run.h5", Setup(beam(), 50e3), "test")
    recorder.append(SimulatedRig(beam().simulator).advance(100))
    with pytest.raises(RecordingError, match=r"has stopped: No space left on device\. What"):
        recorder.finish().result()
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_stops_the_recording_and_keeps_what_was_written_and_the_tracking(
    bench, tmp_path, monkeypatch
):
    def write(disk, at, data, write=ordered._write):
        write(disk, at, data[: max(500_000 - at, 0)])
        if at + len(data) > 500_000:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ordered, "_write", write)
    engine = bench(beam())
    engine.record(tmp_path / "run.h5").result()
    engine.rig.land([-30], 0.1)
    engine.rig.land([-50], 1.4)
    engine.look(1.3)
    assert_found(engine.run(1.5), [(0.1, -30), (1.4, -50)])
    late = engine.seen[1.3]
    assert (late.recording, late.loops) == (None, ("locked",))
    assert "No space left" in late.error
    assert_found(replayed(tmp_path / "run.h5")[0], [(0.1, -30)])


def test_plain_h5py_opens_the_file_after_every_single_write(tmp_path, monkeypatch):
    """With chunks of two rows the index splits at its root, and then below it. Some chunks come in parts."""
    path, lengths = tmp_path / "file.h5", []
    rows = (np.arange(399) + 1).view([("number", "i8")])
    file = OrderedFile(path, {}, ["text"], ("table", rows.dtype, 2), overwrite=False)
    file.append([b"x" * 7], rows[:7])

    def write_and_check(disk, at, data, write=ordered._write):
        write(disk, at, data)
        with h5py.File(path, "r", locking=False) as snapshot:
            text, table = snapshot["text"][:].tobytes(), snapshot["table"][:]
        assert np.array_equal(table, rows[: len(table)])
        assert text == b"x" * max(len(text), len(table))
        lengths.append(len(table))

    monkeypatch.setattr(ordered, "_write", write_and_check)
    for start in range(7, 399, 7):
        file.append([b"x" * 7], rows[start : start + 7])
    file.close()
    assert lengths == sorted(lengths)
    assert lengths[-1] == 399


def test_the_demo_takes_under_half_of_the_bytes_of_its_rows_and_plain_h5py_reads_every_bit(tmp_path):
    settings = load_preset("mixture")
    block = SimulatedRig(settings.simulator.replace(seed=1)).advance(103_000)
    recorder = Recorder(tmp_path / "run.h5", Setup(settings, 50e3), "test")
    recorder.append(block)
    recorder.finish().result()
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["samples"][:].tobytes() == to_rows(block).tobytes()
    assert recorder.size_bytes == (tmp_path / "run.h5").stat().st_size < 58 * len(block) / 2


@pytest.fixture
def clock(monkeypatch):
    """The writer's, which moves only when a test moves it."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(writer, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize("rate_hz", [5, 200, 50_000])
def test_at_any_rate_rows_show_within_a_second_and_reach_the_disk_within_three(
    tmp_path, monkeypatch, clock, rate_hz
):
    path, step, synced_s = tmp_path / "run.h5", rate_hz // 5, [0.0]
    monkeypatch.setattr(OrderedFile, "sync", lambda _: synced_s.append(clock.now))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**9))
    rows = to_rows(SimulatedRig(beam().simulator).advance(35 * step))
    disk = writer.Writer(path, "test", overwrite=False)
    for start in range(0, len(rows), step):
        clock.now += 0.2
        disk.write(rows[start : start + step], [], rate_hz, last=False)
        if clock.now > 0.9:
            with h5py.File(path, locking=False) as file:
                shown = file["samples"][:]
            assert len(shown) > start - 3 * step
            assert np.array_equal(shown, rows[: len(shown)])
    disk.close()
    assert np.diff([*synced_s, clock.now]).max() < 3
    row_bytes = path.stat().st_size / len(rows) if rate_hz > 1000 else rows.itemsize
    assert disk.disk_left_s == pytest.approx(10**9 / row_bytes / rate_hz, rel=0.35)


def test_ending_a_recording_does_not_wait_for_the_disk(tmp_path, monkeypatch):
    disk_ready = threading.Event()
    monkeypatch.setattr(OrderedFile, "sync", lambda _: disk_ready.wait(60))
    recorder = Recorder(tmp_path / "run.h5", Setup(beam(), 50e3), "test")
    recorder.append(SimulatedRig(beam().simulator).advance(100))
    ended = recorder.finish()
    assert not ended.done()
    disk_ready.set()
    ended.result()
    assert Recording(tmp_path / "run.h5").samples == 100


def test_curves_work_and_the_last_device_come_back(tmp_path):
    recorder = Recorder(tmp_path / "run.h5", Setup(beam(), 50e3), "test")
    columns = {"frequency_hz": np.array([1e7 / 3, 2.0]), "x": np.array([np.nan, 1.0])}
    recorder.curve("sweep", 0.5, columns, {"mode": np.int64(0)})
    recorder.work({"sample": "first"})
    recorder.append(SimulatedRig(beam().simulator).advance(100))
    recorder.configure(Setup(beam().replace(device={"geometry": "string", "mass_kg": 3e-15}), 50e3))
    recorder.work({"sample": "GroEL, 5 µM"})
    recorder.finish().result()
    recording = Recording(tmp_path / "run.h5")
    assert recording.curves == [Curve("sweep", 0.5, columns, {"mode": 0})]
    assert (recording.work, recording.settings.device.mass_kg) == ({"sample": "GroEL, 5 µM"}, 3e-15)


WRITER = """
import sys, time
from pathlib import Path
import numpy as np
from akfcore.block import Block
from app.pipeline import Setup
from app.recording import Recorder
from app.settings import load_preset
settings = load_preset("beam")
recorder = Recorder(Path(sys.argv[1]), Setup(settings, 1e4), "test", realtime=False)
for n in range(10**6):
    recorder.configure(Setup(settings.replace(name=str(n)), 1e4))
    recorder.message(n, "note", str(n))
    numbers = np.arange(1000.0 * n, 1000.0 * (n + 1))
    recorder.append(Block(numbers / 1e4, numbers * (1 + 2j), numbers))
    recorder.poll()
    Path(sys.argv[1] + f".{n + 1}").touch()
"""


@pytest.mark.parametrize("delay_s", np.linspace(0, 0.1, 4))
def test_after_a_real_kill_the_recording_lacks_at_most_a_second(tmp_path, delay_s):
    path = tmp_path / "run.h5"
    with subprocess.Popen([sys.executable, "-c", WRITER, path]) as process:
        try:
            wait_until(path.with_name("run.h5.12").exists)
            time.sleep(delay_s)  # to vary the moment of the kill
        finally:
            process.kill()
    blocks_given = len(list(tmp_path.glob("run.h5.*")))
    with h5py.File(path) as file:
        assert json.loads(file["journal"][:].tobytes().splitlines()[-1])
        assert len(file["samples"]) >= 1000 * (blocks_given - 10)
    recording = Recording(path)
    block = Block.join(list(recording.blocks()))
    assert np.array_equal(block.signal[0], np.arange(len(block)) * (1 + 2j))
    names = [str(n) for n in range(len(block) // 1000)]
    assert [note.text for note in recording.notes][: len(names)] == names
    assert [setup.settings.name for _, setup in recording.setups][1 : len(names) + 1] == names
