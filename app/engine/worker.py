"""The engine's thread: connecting, starting and stopping, and surviving whatever fails."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import Any

from akfcore.errors import InputError
from akfcore.relock import load_solvers
from akfcore.tracking import warm_up
from app.engine.awake import KeepAwake
from app.engine.describe import take_snapshot
from app.engine.lookout import Lookout
from app.engine.measurement import run_task
from app.engine.meters import Meters
from app.engine.readback import surprises
from app.engine.session import Session
from app.engine.snapshot import Phase, Snapshot
from app.engine.steering import block_s
from app.engine.tasks import Tasks
from app.played import playing
from app.recording import Recorder
from app.settings import Settings
from drivers.lockin import ConnectionLostError, InstrumentError, InstrumentState

_AWAKE_REFUSED = "The computer could not be kept awake. Before a long run, switch its sleep off."


class Worker:
    def __init__(self, session: Session, tasks: Tasks, realtime: bool) -> None:
        self.snapshot = Snapshot(session.settings)
        self.closed = False
        self._session, self._tasks = session, tasks
        self._link, self._journal, self._archive = session.link, session.journal, session.archive
        self._realtime = realtime
        self._meters = Meters()
        self._lookout = Lookout(session.read_panel)
        self._awake: KeepAwake | None = None
        self._connecting = False
        self._starting: tuple[Future[None], Future[None], float | None] | None = None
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
                (compilation, command, seconds), self._starting = self._starting, None
                self.obey(lambda: self._begin(compilation, seconds), command)
            elif link.streaming and not link.down:
                self._read()
            elif link.known and not link.down:
                self._lookout.look_if_due()
            # With no samples to count, the clock ends a timed run.
            if link.streaming and (link.down or link.silent) and link.quiet_s > link.timeline.remaining_s:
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
            for text in () if self._link.simulator else playing(self._link.state):
                self._journal.say("info", text)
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
        self._session.expect_start()
        self._starting = run_task(_warm_up, background=True), Future(), seconds
        return self._starting[1]

    def stop(self) -> None:
        if self._starting:
            self._starting[1].cancel()
            self._starting = None
        if self._link.streaming:
            tasks, session = self._tasks, self._session
            # Each part is tried whatever became of the one before.
            for part in (self._last_look, tasks.finish, session.finish, tasks.cancel, self._link.stop):
                with self._surviving():
                    part()
            self._journal.say("info", "Stopped.")
        if self._awake:
            self._awake.release()
            self._awake = None
        # No sample can be lost now, so the file is whole by the time that the run is seen to have ended.
        self._archive.end()
        self._archive.wait()

    def close(self) -> None:
        self.closed = True
        self.stop()
        self._link.close()

    def change(self, edit: Callable[[Settings], Settings]) -> None:
        self._session.change(edit(self._session.settings))
        self._tasks.allow_measuring()

    def switch_off(self, cutting: Thread) -> None:
        """Follow up on the thread that is cutting the output."""
        cutting.join()
        try:
            self._session.set_output(False)
        finally:
            self._tasks.cancel()
            self._tasks.allow_measuring()

    def record(self, path: Path, overwrite: bool) -> None:
        if self._archive.recorder:
            raise InputError(f"Already recording to {self._archive.recorder.path}: stop that first.")
        if not self._link.recordable:
            raise InputError("Only x and y can be recorded, which this file does not have.")
        identity, pipeline = self.connect().identity, self._session.pipeline
        recorder = Recorder(path, pipeline.setup, identity, overwrite=overwrite, realtime=self._realtime)
        self._archive.begin(recorder, pipeline.next_id if self._meters.samples else None)

    def _begin(self, compilation: Future[None], seconds: float | None) -> None:
        compilation.result()
        self._session.prepare()
        self._tasks.allow_measuring()
        self._link.start(seconds)
        if self._realtime:
            self._awake = KeepAwake()
        self._journal.say("info", "Started.")

    def _read(self) -> None:
        link, session = self._link, self._session
        began = time.perf_counter()
        try:
            block = link.read(min(block_s(session.settings), link.timeline.remaining_s))
        except EOFError:
            self.stop()
            session.rewind()
            return
        except Exception as error:
            link.drop()
            if not isinstance(error, InstrumentError):
                raise
            self._journal.complain("warning", str(error))
            return
        arrived = time.perf_counter()
        self._meters.count(block)
        with self._surviving():
            session.process(block)
        with self._surviving():
            if len(block):
                self._tasks.add(block)
        if link.timeline.ended:
            self.stop()
        elif not link.down:
            if session.panel.has_unverified_events:
                self._lookout.prompt()
            # A move can unlock the reference, which spoils the next block. A look would make that block long.
            self._lookout.look_if_due(inconvenient=link.blind)
        now = time.perf_counter()
        self._meters.time_step(now - arrived, now - began)

    def _last_look(self) -> None:
        """A change on the panel in the last moments must not leave an event either."""
        if not self._link.down:
            self._session.read_panel()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except ConnectionLostError as error:
            self._journal.complain("warning", str(error))
            self._link.drop()
        except (InputError, InstrumentError) as error:
            self._session.open_loop(str(error))
        except Exception as error:
            reason = f"Internal error: {error!r}."
            if not (self._journal.error or "").startswith(reason):
                logging.getLogger(__name__).exception("The engine met an internal error.")
            self._session.open_loop(reason)

    def _publish(self) -> None:
        link = self._link
        if link.down or link.silent or not link.streaming:
            self._meters.rest()
        if self._awake and self._awake.refused:
            self._awake = None
            self._journal.say("info", _AWAKE_REFUSED)
        for part in (self._session.sync, self._tasks.follow, self._take_snapshot):
            with self._surviving():
                part()
        answers, self._answers = self._answers, []
        for outcome, future in answers:
            if outcome.done():
                _pass_on(outcome, future)
            else:
                self._answers.append((outcome, future))

    def _take_snapshot(self) -> None:
        warnings = self._session.warnings
        self._journal.watch(warnings)
        self._archive.flush()
        self.snapshot = take_snapshot(self._session, self._tasks, self._meters, self._phase(), warnings)

    def _phase(self) -> Phase:
        link, tasks = self._link, self._tasks
        if self._starting:
            return "compiling"
        if not link.streaming:
            return "connecting" if self._connecting or link.down else "idle" if link.known else "disconnected"
        if link.down:
            return "reconnecting"
        return "sweeping" if tasks.sweep else "measuring" if tasks.measurement else "streaming"


def _warm_up() -> None:
    warm_up()
    load_solvers()


def _pass_on(outcome: Future[Any], future: Future[Any]) -> None:
    with suppress(InvalidStateError):  # the caller has cancelled it
        if outcome.cancelled():
            future.cancel()
            future.set_running_or_notify_cancel()
        elif error := outcome.exception():
            future.set_exception(error)
        else:
            future.set_result(outcome.result())
