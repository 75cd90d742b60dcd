"""The engine's thread: connecting, starting and stopping, and surviving whatever fails."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.tracking import warm_up
from app.engine.measurement import run_task
from app.engine.readback import surprises
from app.engine.session import Session
from app.engine.snapshot import Phase, Snapshot
from app.recording import Recorder
from drivers.lockin import ConnectionLostError, InstrumentError, InstrumentState

_BLOCK_S = 0.01, 0.05
_LOAD_MEMORY_S = 1.0


class Worker:
    def __init__(self, session: Session, realtime: bool) -> None:
        self.snapshot = Snapshot(session.settings)
        self.closed = False
        self._session, self._link, self._journal = session, session.link, session.journal
        self._realtime = realtime
        self._connecting = False
        self._starting: tuple[Future[None], Future[None]] | None = None  # the compilation, and the command
        self._seconds = self._end_s = math.inf
        self._samples = self._lost = 0
        self._load = 0.0
        self._answers: list[tuple[Future[Any], Future[Any]]] = []
        self._publish()

    @property
    def idle_s(self) -> float:
        """How long to wait for a command before the next step."""
        return 0.0 if self._link.streaming and not self._link.down else 0.02

    def obey(self, action: Callable[[], Any], future: Future[Any]) -> None:
        """Carry a command out. One that takes many blocks returns a future of its own."""
        outcome: Future[Any] = Future()
        with self._surviving():
            try:
                result = action()
            except Exception as error:
                outcome.set_exception(error)
                dropped = isinstance(error, ConnectionLostError) and self._link.known
                if dropped or not isinstance(error, InputError | InstrumentError):
                    raise
                self._journal.say("warning", str(error))
            else:
                if isinstance(result, Future):
                    outcome = result
                else:
                    outcome.set_result(result)
        self._answers.append((outcome, future))
        self._publish()

    def step(self) -> None:
        with self._surviving():
            link = self._link
            if link.down and link.retry():
                self._journal.say("info", "The link to the instrument is back.")
            elif self._starting and self._starting[0].done():
                (compilation, command), self._starting = self._starting, None
                self.obey(lambda: self._begin(compilation), command)
            elif link.streaming and not link.down:
                self._read()
            elif link.known and not link.down:
                link.refresh(if_due=True)
            # With no samples to count, the clock ends a timed run.
            if link.streaming and (link.down or link.silent) and link.quiet_s > self._remaining_s:
                self.stop()
        self._publish()

    def connect(self) -> InstrumentState:
        if self._link.known is None:
            self._connecting = True
            self._publish()
            asked = self._session.settings
            try:
                self._link.connect(asked)
            finally:
                self._connecting = False
            self._journal.say("info", f"Connected to {self._link.state.identity}.")
            self._session.sync()
            for text in surprises(asked, self._session.settings, simulated=bool(self._link.simulator)):
                self._journal.say("warning", text)
        return self._link.state

    def start(self, seconds: float | None) -> Future[None]:
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"A run cannot last {seconds} s: give a positive time.")
        if self._link.streaming or self._starting:
            raise InputError("The run has already started: stop it first.")
        self.connect()
        self._seconds, self._end_s = seconds or math.inf, math.inf
        self._starting = run_task(warm_up, background=True), Future()
        return self._starting[1]

    def stop(self) -> None:
        if self._starting:
            self._starting[1].cancel()
            self._starting = None
        if self._link.streaming:
            # Each part is tried whatever became of the one before.
            for part in (self._session.finish, self._session.cancel, self._link.stop):
                with self._surviving():
                    part()
            self._journal.say("info", "Stopped.")
        self._journal.stop_recording()

    def close(self) -> None:
        self.closed = True
        self.stop()
        self._link.close()

    def record(self, path: Path, overwrite: bool) -> None:
        if self._journal.recorder:
            raise InputError(f"Already recording to {self._journal.recorder.path}: stop that first.")
        if not self._link.recordable:
            raise InputError("Only x and y can be recorded, which this file does not have.")
        identity = self.connect().identity
        setup = self._session.pipeline.setup
        self._journal.recorder = Recorder(path, setup, identity, overwrite=overwrite, realtime=self._realtime)
        self._session.sync(restart=True)
        self._journal.say("info", f"Recording to {path}.")

    def fault(self, reason: str) -> None:
        session = self._session
        opened = " The loop is open, and the drive is held." if session.settings.loop.law != "off" else ""
        session.settings = session.settings.with_loop(law="off")
        if opened or not (self._journal.error or "").startswith(reason):
            self._journal.complain("error", reason + opened)

    @property
    def _remaining_s(self) -> float:
        return min(self._end_s - self._link.time_s, self._seconds)

    def _begin(self, compilation: Future[None]) -> None:
        compilation.result()
        self._session.prepare()
        self._link.start()
        self._journal.say("info", "Started.")

    def _read(self) -> None:
        link, session = self._link, self._session
        response_s = min(mode.tau_s for mode in session.settings.modes)
        duration_s = min(max(response_s / 20, _BLOCK_S[0]), _BLOCK_S[1], self._remaining_s)
        began = time.perf_counter()
        try:
            block = link.read(duration_s)
        except EOFError:
            self.stop()
            return
        except Exception as error:
            link.drop()
            if not isinstance(error, InstrumentError):
                raise
            self._journal.complain("warning", str(error))
            return
        arrived = time.perf_counter()
        block, ended = self._within_run(block)
        self._samples += len(block)
        self._lost += block.lost
        with self._surviving():
            session.process(block)
        if ended:
            self.stop()
        elif self._realtime and not link.down:
            link.refresh(if_due=True)
        now = time.perf_counter()
        self._load += ((now - arrived) - self._load * (now - began)) / max(_LOAD_MEMORY_S, now - began)

    def _within_run(self, block: Block) -> tuple[Block, bool]:
        if not len(block) or self._seconds == math.inf:
            return block, False
        interval_s = 1 / self._link.state.sample_rate_hz
        if self._end_s == math.inf:
            self._end_s = block.time_s[0] - interval_s + self._seconds
        kept = block[: block.time_s.searchsorted(self._end_s + interval_s / 2)]
        if len(kept):
            self._link.time_s = float(kept.time_s[-1])
        return kept, block.time_s[-1] > self._end_s - interval_s / 2

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except ConnectionLostError as error:
            self._journal.complain("warning", str(error))
            self._link.drop()
        except (InputError, InstrumentError) as error:
            self.fault(str(error))
        except Exception as error:
            reason = f"Internal error: {error!r}."
            if not (self._journal.error or "").startswith(reason):
                logging.getLogger(__name__).exception("The engine met an internal error.")
            self.fault(reason)

    def _publish(self) -> None:
        with self._surviving():
            if self._link.down and self._session.sweeping:
                self._session.cancel()
        with self._surviving():
            self._session.sync()
        with self._surviving():
            warnings = self._session.warnings
            self._journal.watch(warnings)
            self._journal.flush()
            self.snapshot = self._describe(warnings)
        answers, self._answers = self._answers, []
        for outcome, future in answers:
            if outcome.done():
                _pass_on(outcome, future)
            else:
                self._answers.append((outcome, future))

    def _describe(self, warnings: tuple[str, ...]) -> Snapshot:
        session, link, recorder = self._session, self._link, self._journal.recorder
        tracker = session.pipeline.tracker if session.pipeline.active else None
        task = session.sweeping or session.measuring
        return Snapshot(
            settings=session.settings,
            phase=self._phase(),
            instrument=link.known,
            time_s=link.time_s,
            samples=self._samples,
            lost_samples=self._lost,
            load=self._load if link.streaming else 0.0,
            tracking=tracker is not None,
            loops=session.steering.states(
                session.settings,
                "no data" if link.streaming and (link.down or link.silent) else session.pause,
            ),
            threshold=tracker.threshold if tracker else None,
            smallest_jump_hz=tracker.smallest_jump_hz if tracker else (),
            progress=task.progress if task else None,
            sweep=session.sweeping.data if session.sweeping else None,
            recording=recorder.path if recorder else None,
            warnings=warnings,
            messages=self._journal.messages,
            error=self._journal.error,
        )

    def _phase(self) -> Phase:
        link, session = self._link, self._session
        if self._starting:
            return "compiling"
        if not link.streaming:
            return "connecting" if self._connecting or link.down else "idle" if link.known else "disconnected"
        if link.down:
            return "reconnecting"
        return "sweeping" if session.sweeping else "measuring" if session.measuring else "streaming"


def _pass_on(outcome: Future[Any], future: Future[Any]) -> None:
    with suppress(InvalidStateError):  # the caller has cancelled it
        if outcome.cancelled():
            future.cancel()
            future.set_running_or_notify_cancel()
        elif error := outcome.exception():
            future.set_exception(error)
        else:
            future.set_result(outcome.result())
