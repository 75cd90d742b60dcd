"""The run's log and its recording, neither of which may stop the run."""

from collections.abc import Callable, Sequence
from datetime import datetime

from akfcore.block import Block
from app.engine.link import Link
from app.engine.snapshot import Level, Message
from app.pipeline import Setup
from app.recording import Recorder, RecordingError

_MOST_MESSAGES = 500
_REPEAT_S = 30.0


class Journal:
    def __init__(self, link: Link) -> None:
        self.messages: tuple[Message, ...] = ()
        self.error: str | None = None
        self.recorder: Recorder | None = None
        self._link = link
        self._warnings: Sequence[str] = ()

    def say(self, level: Level, text: str) -> None:
        number = self.messages[-1].number + 1 if self.messages else 1
        message = Message(number, datetime.now(), self._link.time_s, level, text)
        self.messages = (*self.messages[1 - _MOST_MESSAGES :], message)
        if self.recorder:
            self.recorder.message(message.time_s, level, text)

    def complain(self, level: Level, text: str) -> None:
        """Say something, unless it has just been said: a fault may recur with every block."""
        if level == "error":
            self.error = text
        recent_s = self._link.time_s - _REPEAT_S
        if not any(said.text == text and said.time_s > recent_s for said in self.messages[-20:]):
            self.say(level, text)

    def watch(self, warnings: Sequence[str]) -> None:
        """Log the warnings that are new."""
        for text in warnings:
            if text not in self._warnings:
                self.complain("warning", text)
        self._warnings = warnings

    def configure(self, setup: Setup) -> None:
        if self.recorder:
            self.recorder.configure(setup)

    def append(self, block: Block) -> None:
        if self.recorder:
            self.recorder.append(block)

    def flush(self) -> None:
        if (recorder := self.recorder) and not self._succeeds(recorder.poll):
            recorder.abandon()

    def stop_recording(self) -> None:
        if (recorder := self.recorder) and self._succeeds(recorder.close):
            self.recorder = None
            self.say("info", f"The recording to {recorder.path} has ended.")

    def _succeeds(self, write: Callable[[], None]) -> bool:
        try:
            write()
        except RecordingError as error:
            self.recorder = None
            self.complain("error", str(error))
            return False
        return True
