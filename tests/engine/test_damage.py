"""A damaged recording gives all that is intact, and never a sample that was not recorded."""

import h5py
import numpy as np
import pytest

from akfcore.block import Block
from akfcore.errors import InputError
from app.pipeline import Setup
from app.recording import Recorder, Recording, is_recording, writer
from app.recording.layout import PAGE_BYTES, to_rows
from drivers.simulator.rig import SimulatedRig
from tests.engine.rigs import assert_found, beam
from tests.engine.test_recording import VERSION_1, replayed


def record(path, block, rate_hz, step):
    """With a note at each step, and a change of settings half-way."""
    recorder = Recorder(path, Setup(beam(), rate_hz), "test", realtime=False)
    for start in range(0, len(block), step):
        recorder.message(block.time_s[start] - 1 / rate_hz, "note", str(start))
        if start == len(block) // step // 2 * step:
            recorder.configure(Setup(beam().replace(name="changed"), rate_hz))
        recorder.append(block[start : start + step])
        recorder.poll()
    recorder.finish().result()
    return path


@pytest.fixture(scope="module", params=["version 1", "compressed", "slow"])
def whole(request, tmp_path_factory):
    if request.param == "version 1":
        return VERSION_1
    # The compressed one has so many chunks that its index has two levels.
    slow = request.param == "slow"
    block = SimulatedRig(beam(sample_rate_hz=1000).simulator).advance(2100 if slow else 17_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "_HOLD_S", 0 if slow else 1e9)
        return record(tmp_path_factory.mktemp("whole") / "run.h5", block, 1000, 300 if slow else 1700)


def rows_of(recording):
    """Every sample, with its number as the replay counts it."""
    starts, blocks = zip(*recording._numbered_blocks(), strict=True)
    numbers = np.concatenate([start + np.arange(len(one)) for start, one in zip(starts, blocks, strict=True)])
    return numbers, to_rows(Block.join(blocks))


def rows_touching(path, start, end):
    """The numbers of the rows that need a byte in that range, from the index of the whole file."""
    touched = set()
    with h5py.File(path) as file:
        table = file["samples"]
        size, (count,) = table.dtype.itemsize, table.chunks
        for index in range(table.id.get_num_chunks()):
            chunk = table.id.get_chunk_info(index)
            rows = np.arange(count)
            begins = chunk.byte_offset + rows * size
            ends = begins + size
            if chunk.size < count * size:
                begins, ends = np.full(count, chunk.byte_offset), chunk.byte_offset + chunk.size
            touched.update(chunk.chunk_offset[0] + rows[(begins < end) & (ends > start)])
    return touched


def assert_salvaged(whole, damaged, start, end):
    original, recording = Recording(whole), Recording(damaged)
    _, truth = rows_of(original)
    numbers, rows = rows_of(recording)
    assert is_recording(damaged)
    assert rows.tobytes() == truth[numbers].tobytes()
    missing = set(range(len(truth))) - set(numbers)
    assert missing <= rows_touching(whole, start, end)
    if missing:
        assert "Missing" in recording.damage[0]
    return original, recording


@pytest.mark.parametrize("filling", ["zeros", "noise"])
def test_any_one_page_may_be_destroyed(whole, tmp_path, filling):
    content, rng = whole.read_bytes(), np.random.default_rng(1)
    pages = range(0, len(content), PAGE_BYTES)
    # All headers, index nodes and text, and the samples at either end.
    ends = {*pages[:24], *pages[-4:]}
    chosen = [at for at in pages if at in ends or not rows_touching(whole, at, at + 1)]
    for at in chosen:
        page = rng.bytes(PAGE_BYTES) if filling == "noise" else bytes(PAGE_BYTES)
        (tmp_path / "run.h5").write_bytes((content[:at] + page + content[at + PAGE_BYTES :])[: len(content)])
        original, recording = assert_salvaged(whole, tmp_path / "run.h5", at, at + PAGE_BYTES)
        same_journal = (recording.setups, recording.notes) == (original.setups, original.notes)
        assert same_journal or (whole == VERSION_1 and "part of the journal" in recording.damage[0])


@pytest.mark.parametrize("kept", [0.5, 0.77, 0.999999])
def test_a_copy_that_was_cut_short_gives_its_beginning(whole, tmp_path, kept):
    content = whole.read_bytes()
    length = int(kept * len(content))
    (tmp_path / "run.h5").write_bytes(content[:length])
    _, recording = assert_salvaged(whole, tmp_path / "run.h5", length, len(content))
    assert f"cut short by {len(content) - length:,} byte" in recording.damage[0]


@pytest.mark.parametrize("length", [0, 100, 20_000])
def test_a_copy_with_no_sample_left_is_refused(tmp_path, length):
    (tmp_path / "cut.h5").write_bytes(VERSION_1.read_bytes()[:length])
    with pytest.raises(InputError, match=r"damaged.*copy it again"):
        Recording(tmp_path / "cut.h5")


def test_a_whole_file_is_not_called_damaged(whole):
    recording = Recording(whole)
    assert sum(map(len, recording.blocks())) == recording.samples
    assert recording.damage == []


def test_a_hole_is_a_gap_whose_times_are_named_and_the_events_round_it_are_found(tmp_path):
    rig = SimulatedRig(beam().simulator)
    rig.land([-30], 0.15)
    rig.land([-50], 0.65)
    path = record(tmp_path / "run.h5", rig.advance(40_000), 50e3, 40_000)
    with h5py.File(path) as file:
        at = file["samples"].id.get_chunk_info(3).byte_offset + 5000
    with path.open("r+b") as file:
        file.seek(at)
        byte = file.read(1)
        file.seek(at)
        file.write(bytes([byte[0] ^ 1]))
    assert_found(replayed(path)[0], [(0.15, -30), (0.65, -50)])
    recording = Recording(path)
    assert sum(block.lost for block in recording.blocks()) == 5000
    assert "5,000 samples between 0.3 s and 0.40002 s" in recording.damage[0]


def used_bytes(path):
    """Where the bytes are not zero: in the samples, in the journal, and in headers and indexes."""
    content = np.frombuffer(path.read_bytes(), "u1")
    owners = np.full(len(content), "", "U7")
    with h5py.File(path) as file:
        for name, dataset in file.items():
            for chunk in map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks())):
                owners[chunk.byte_offset : chunk.byte_offset + chunk.size] = name
    return [np.flatnonzero((owners == name) & (content > 0)) for name in ("samples", "journal", "")]


@pytest.mark.parametrize("whole", ["compressed", "slow"], indirect=True)
def test_one_wrong_bit_never_changes_a_sample_or_a_setting(whole, tmp_path):
    original, rng = Recording(whole), np.random.default_rng(0)
    truth = rows_of(original)[1]
    for at in np.concatenate([rng.choice(places, 20) for places in used_bytes(whole)]):
        content = bytearray(whole.read_bytes())
        content[at] ^= 1 << rng.integers(8)
        (tmp_path / "run.h5").write_bytes(content)
        recording = Recording(tmp_path / "run.h5")
        numbers, rows = rows_of(recording)
        assert rows.tobytes() == truth[numbers].tobytes()
        assert (recording.setups, recording.notes) == (original.setups, original.notes)
        assert len(rows) == len(truth) or (len(rows) >= len(truth) - 256 and "Missing" in recording.damage[0])


@pytest.mark.parametrize("whole", ["compressed", "slow"], indirect=True)
def test_a_header_that_counts_too_few_samples_loses_none(whole, tmp_path):
    count = Recording(whole).samples
    content = whole.read_bytes().replace(count.to_bytes(8, "little"), (count - 16).to_bytes(8, "little"), 1)
    (tmp_path / "run.h5").write_bytes(content)
    recording = Recording(tmp_path / "run.h5")
    assert (recording.samples, "No sample is missing" in recording.damage[0]) == (count, True)


def test_a_hole_through_both_journals_leaves_the_repeated_settings(tmp_path):
    recorder = Recorder(path := tmp_path / "run.h5", Setup(beam(), 50e3), "test", realtime=False)
    rig = SimulatedRig(beam().simulator)
    for _ in range(6):
        recorder.message(0, "note", "A long note. " * 200)
        recorder.append(rig.advance(15_000))
        recorder.poll()
    recorder.finish().result()
    with h5py.File(path) as file:
        firsts = [file[name].id.get_chunk_info(0).byte_offset for name in ("journal", "spare_journal")]
    with path.open("r+b") as file:
        for at in firsts:
            file.seek(at)
            file.write(bytes(PAGE_BYTES))
    recording = Recording(path)
    assert (recording.settings, recording.samples) == (beam(), 90_000)
    assert "part of the journal" in recording.damage[0]


def test_a_recording_that_another_tool_has_repacked_is_whole(whole, tmp_path):
    with h5py.File(whole) as old, h5py.File(tmp_path / "run.h5", "w") as new:
        new.attrs.update(old.attrs)
        for name, dataset in old.items():
            new.create_dataset(name, data=dataset[:], compression="lzf")
    recording = Recording(tmp_path / "run.h5")
    assert (rows_of(recording)[1].tobytes(), recording.damage) == (rows_of(Recording(whole))[1].tobytes(), [])
