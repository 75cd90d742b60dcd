"""Reading a recording, and replaying it through the tracking code of a live run."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.results import Update
from app.pipeline import Pipeline, Setup
from app.recording.layout import FORMAT, FORMAT_VERSION, JOURNAL, SAMPLES, sample_type, to_block
from app.settings import Settings
from drivers.files.text import open_binary

_BLOCK_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Note:
    """A line of the run's log. The user's own have the level "note". `clock` is in ISO 8601."""

    time_s: float
    clock: str
    level: str
    text: str


def is_recording(path: str | Path) -> bool:
    """Whether a file is NEMScope's own, of any version and even if damaged, and not some other HDF5 file."""
    with open_binary(Path(path)) as stream:
        head = stream.read(1 << 16)
    if not head.startswith(b"\x89HDF"):
        return False
    try:
        with _open(Path(path)) as file:
            return _is_ours(file)
    except InputError:
        return FORMAT.encode() in head


class Recording:
    """A recording as it was when this was made. It holds no file open, and never writes.

    `setups` are the changes of settings, each with the number of the first sample to which it applies.
    `settings` and `sample_rate_hz` are those with which tracking began, or else the last.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.setups: list[tuple[int, Setup]] = []
        self.notes: list[Note] = []
        self._lost: Counter[int] = Counter()
        with _open(self.path) as file:
            if not _is_ours(file):
                raise InputError("it is not a NEMScope recording.")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(f"it has format {version}, from a newer NEMScope: update this one.")
            self.instrument = file.attrs["instrument"].decode(errors="replace")
            table = file[SAMPLES]
            self.samples = len(table)
            if not 0 < self.samples <= self.path.stat().st_size:
                raise ValueError(f"it claims {self.samples} samples")
            self.span_s = float(table[0]["time_s"]), float(table[self.samples - 1]["time_s"])
            for line in file[JOURNAL][:].tobytes().splitlines():
                self._read_entry(json.loads(line))
            kinds = {sample_type(len(setup.settings.modes)) for _, setup in self.setups}
            if kinds != {table.dtype} or self.setups[0][0] != 0:
                raise ValueError("its settings do not describe its samples")
        ready = (s for _, s in self.setups if s.tracking and all(mode.ready for mode in s.settings.modes))
        first = next(ready, self.setups[-1][1])
        self.settings, self.sample_rate_hz = first.settings, first.sample_rate_hz

    def blocks(self) -> Iterator[Block]:
        """Every sample, tracked or not, in blocks of bounded size."""
        return (block for _, block in self._numbered_blocks())

    def replay(
        self, override: Callable[[Settings], Settings] = lambda settings: settings
    ) -> Iterator[tuple[Block, Update, Pipeline]]:
        """Track the samples as they were tracked live, with `override` applied to each stored setting.

        Each block comes with its result and the pipeline, which has the setup and the tracker in force.
        The last block is empty, and finalises the events.
        """
        setups = [(at, _overridden(setup, override(setup.settings))) for at, setup in self.setups][::-1]
        pipeline = Pipeline(setups.pop()[1])
        for start, block in self._numbered_blocks():
            while setups and setups[-1][0] <= start:
                pipeline.configure(setups.pop()[1])
            yield block, pipeline.process(block), pipeline
        while setups:
            pipeline.configure(setups.pop()[1])
        yield Block.empty(len(self.settings.modes)), pipeline.finish(), pipeline

    def _numbered_blocks(self) -> Iterator[tuple[int, Block]]:
        cuts = {*range(0, self.samples, _BLOCK_SAMPLES), *self._lost, *(at for at, _ in self.setups)}
        with _open(self.path) as file:
            table = file[SAMPLES]
            for start, end in pairwise([*sorted(at for at in cuts if 0 <= at < self.samples), self.samples]):
                yield start, to_block(table[start:end], self._lost[start])

    def _read_entry(self, entry: dict[str, Any]) -> None:
        sample = int(entry["sample"])
        if entry["kind"] == "setup":
            setup = Setup(Settings(**entry["settings"]), float(entry["sample_rate_hz"]), entry["pause"])
            self.setups.append((sample, setup))
        elif entry["kind"] == "lost":
            self._lost[sample] += int(entry["count"])
        elif entry["kind"] == "message":
            self.notes.append(
                Note(float(entry["time_s"]), entry["clock"], entry["level"], str(entry["text"]))
            )


def _is_ours(file: Any) -> bool:
    name = file.attrs.get("format")
    return isinstance(name, bytes) and name == FORMAT.encode()


def _overridden(setup: Setup, settings: Settings) -> Setup:
    """A wrong calibration looks like a loss of lock, so a corrected one gets its chance at those samples."""
    old, new = ([mode.normalise([0, 1]).tolist() for mode in one.modes] for one in (setup.settings, settings))
    corrected = setup.pause == "no lock" and new != old
    return Setup(settings, setup.sample_rate_hz, None if corrected else setup.pause)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import h5py

    open_binary(path).close()
    try:
        # Without a lock, which on Windows would fail the writes of a run that is still recording.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError as error:
        raise InputError(f"Cannot use {path.name}: {error}") from None
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path.name} is damaged ({error}). If it was copied, copy it again.") from None
