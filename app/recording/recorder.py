"""Writing a recording, on a thread of its own so that a slow disk does not stall the loop."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.results import Event
from app.pipeline import Setup
from app.recording.journal import new_entry
from app.recording.layout import sample_type, to_rows
from app.recording.writer import Writer
from app.targets import check_target

_COMMIT_S = 0.2
_MOST_WAITING = 5_000_000  # samples


class RecordingError(RuntimeError):
    """The recording has stopped. What was written before stays readable."""


class Recorder:
    """The file appears with the first samples. Without `realtime`, a slow disk holds the caller up."""

    def __init__(
        self, path: Path, setup: Setup, instrument: str, *, overwrite: bool = False, realtime: bool = True
    ) -> None:
        check_target(path, overwrite)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file: give the recording a name such as run.h5.")
        self.path = path
        self._realtime = realtime
        self._no_rows = np.empty(0, sample_type(len(setup.settings.modes)))
        self._writer = Writer(path, instrument, overwrite)
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._job: Future[None] | None = None
        self._failure: RecordingError | None = None
        self._blocks: list[Block] = []
        self._entries: list[dict[str, Any]] = []
        self._samples = self._handed_over = 0
        self._due_at = 0.0
        self.configure(setup)

    @property
    def size_bytes(self) -> int:
        return self._writer.size_bytes

    @property
    def disk_left_s(self) -> float | None:
        """How long the disk will last at the present rate. It is None for the first seconds."""
        return self._writer.disk_left_s

    def configure(self, setup: Setup) -> None:
        self._sample_rate_hz = setup.sample_rate_hz
        self._enter("setup", **vars(setup) | {"settings": setup.settings.model_dump(mode="json")})

    def message(self, time_s: float, level: str, text: str) -> None:
        self._enter("message", time_s=time_s, level=level, text=text)

    def events(self, events: Sequence[Event], withdrawn: Sequence[int]) -> None:
        """Keep events as the live run gave them, so that a review can give them the same numbers."""
        if events or withdrawn:
            self._enter("events", events=[asdict(event) for event in events], withdrawn=list(withdrawn))

    def begun_mid_run(self, next_id: int) -> None:
        """Say that the tracker had already seen samples, and had used the numbers below `next_id`."""
        self._enter("mid-run", next_id=next_id)

    def curve(
        self, kind: str, time_s: float, columns: Mapping[str, ArrayLike], info: Mapping[str, Any]
    ) -> None:
        """Keep a sweep or an Allan curve, as real columns of one length."""
        copies = {name: np.array(values) for name, values in columns.items()}
        self._enter("curve", curve=kind, time_s=time_s, columns=copies, info=dict(info))

    def work(self, work: Mapping[str, Any]) -> None:
        """Keep the state of the user's analysis. The last one counts."""
        self._enter("work", work=dict(work))

    def append(self, block: Block) -> None:
        if block.lost:
            self._enter("lost", count=int(block.lost))
        if len(block):
            self._blocks.append(block)
            self._samples += len(block)

    def poll(self) -> None:
        """Hand over what is due. Call it after every block, empty or not. It raises `RecordingError`."""
        waiting = self._samples - self._handed_over
        overdue = waiting > _COMMIT_S * self._sample_rate_hz
        if self._job and not self._job.done() and (self._realtime or not overdue):
            if waiting > _MOST_WAITING:
                raise self._error("the disk cannot keep up")
            return
        if self._job:
            self._job.result()
        if self._samples and (overdue or time.monotonic() >= self._due_at):
            self._hand_over(last=False)

    def finish(self) -> Future[None]:
        """Write the rest, with no waiting. The future fails if that, or an earlier write, did."""
        job = self._hand_over(last=True)
        self._thread.shutdown(wait=False)
        return job

    def abandon(self) -> None:
        """After an error: write no more, and do not wait for the disk."""
        self._thread.submit(self._writer.close)
        self._thread.shutdown(wait=False)

    def _enter(self, kind: str, **values: Any) -> None:
        self._entries.append(new_entry(kind, self._samples, **values))

    def _hand_over(self, last: bool) -> Future[None]:
        self._job = self._thread.submit(self._write, self._blocks, self._entries, last)
        self._blocks, self._entries, self._handed_over = [], [], self._samples
        self._due_at = time.monotonic() + _COMMIT_S
        return self._job

    def _write(self, blocks: list[Block], entries: list[dict[str, Any]], last: bool) -> None:
        """On the recorder's thread."""
        try:
            if self._samples and not self._failure:
                rows = to_rows(Block.join(blocks)) if blocks else self._no_rows
                self._writer.write(rows, entries, self._sample_rate_hz, last=last)
            if last:
                self._writer.close()
        except Exception as error:
            cause = error.__cause__ or error
            self._failure = self._error(getattr(cause, "strerror", None) or str(cause).rstrip("."))
            with suppress(OSError):
                self._writer.close()
        if self._failure:
            raise self._failure

    def _error(self, cause: str) -> RecordingError:
        return RecordingError(
            f"The recording to {self.path} has stopped: {cause}. "
            "What was written is kept, and tracking goes on."
        )
