"""The engine as other threads see it: commands in, snapshots out."""

import queue
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from akfcore.errors import InputError
from app.engine.events import EventLog
from app.engine.history import History
from app.engine.link import Link, make_lockin
from app.engine.session import Session
from app.engine.snapshot import Snapshot, SweepData
from app.engine.worker import Worker
from app.settings import Settings
from drivers.lockin import InstrumentState, LockIn
from drivers.simulator.particles import Landing

if TYPE_CHECKING:
    from akfcore.sweep import SweepFit
    from akfcore.tracking import LogNoise

_SWITCH_INTERVAL_S = 2e-4


class Engine:
    """One worker thread that owns one instrument, and reads, records, tracks and steers.

    Commands may come from any thread and return at once. They run in order between blocks, and `snapshot`
    shows their effect by the time that their future is done. A future fails with `InputError` or
    `InstrumentError` if its command was refused, which the log then says too. Callbacks on a future run on
    the worker. For another instrument or number of modes, close the engine and make a new one.

    `lockin` takes the place of the driver that the settings name; its `read_block` may raise `EOFError`
    to end the run. A frequency log needs `log_noise`, and the `offset_hz` that its readings count from.
    Without `realtime` the simulator runs flat out.
    """

    def __init__(
        self,
        settings: Settings,
        lockin: LockIn | None = None,
        *,
        realtime: bool = True,
        keep_history: bool = True,
        log_noise: "Sequence[LogNoise]" = (),
        offset_hz: Sequence[float] = (),
    ) -> None:
        self.offset_hz = offset_hz
        self.events = EventLog(offset_hz)
        self.history = History(len(settings.modes))
        link = Link(lockin or make_lockin(settings, realtime))
        history = self.history if keep_history else None
        self._session = Session(settings, link, self.events, history, log_noise, realtime)
        self._worker = Worker(self._session, realtime)
        self._commands: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._closing = threading.Lock()
        self._closed = False
        # Each time a kernel returns, the worker waits this long for the GIL if the window is drawing.
        sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_INTERVAL_S))
        self._thread = threading.Thread(target=self._serve, name="engine", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def snapshot(self) -> Snapshot:
        return self._worker.snapshot

    @property
    def true_events(self) -> list[Landing] | None:
        """The simulator's landings so far, or None on a real instrument."""
        link = self._session.link
        return [one for one in link.landings if one.time_s < link.time_s] if link.simulator else None

    def connect(self) -> Future[InstrumentState]:
        """Read the instrument's state, and change nothing on it."""
        return self._submit(self._worker.connect)

    def start(self, seconds: float | None = None) -> Future[None]:
        """Connect if need be, write what the settings ask for, and stream, for `seconds` of signal if given.

        Noise that the settings leave blank is measured first, and those samples are then tracked too.
        After a stop, time and events go on from where they were.
        """
        return self._submit(lambda: self._worker.start(seconds))

    def stop(self) -> Future[None]:
        """End streaming and the recording. The drive stays as it is."""
        return self._submit(self._worker.stop)

    def clear(self) -> Future[None]:
        """Forget the events and the history."""
        return self._submit(self._session.clear)

    def change(self, edit: Callable[[Settings], Settings]) -> Future[None]:
        """Change settings, as in `change(lambda settings: settings.with_mode(0, q=9500))`.

        `edit` gets the settings in force, so that it cannot undo what the engine has just learnt. A changed
        drive frequency, drive amplitude, filter or sample rate is written to the instrument.
        """
        return self._submit(lambda: self._session.change(edit(self._session.settings)))

    def set_output(self, on: bool) -> Future[None]:
        """Off ends a sweep or a measurement. If the link is down, it is sent as soon as the link is back."""
        return self._submit(lambda: self._session.set_output(on))

    def open_loop(self, reason: str) -> Future[None]:
        """After a fault elsewhere in the program: stop steering, keep recording and tell the user."""
        return self._submit(lambda: self._worker.fault(reason))

    def sweep(
        self, mode: int, start_hz: float, stop_hz: float, points: int = 101, settle_s: float | None = None
    ) -> Future[SweepData]:
        """Step one drive through a range and put it back. It needs a started engine, and pauses tracking.

        Each point waits `settle_s`: by default, for the resonator and the filter to settle. The snapshot
        has the progress and the points so far. `cancel` ends it, and cancels the future.
        """
        return self._submit(lambda: self._session.sweep(mode, start_hz, stop_hz, points, settle_s))

    def apply_fit(self, mode: int, fit: "SweepFit") -> Future[None]:
        """Calibrate a mode from a sweep's fit, and move its drive to the resonance."""
        return self._submit(lambda: self._session.calibrate(mode, fit.apply))

    def measure_noise(self, seconds: float | None = None) -> Future[None]:
        """Learn S_th, K_d and the wander from the coming samples, and put them in the settings."""
        return self._submit(lambda: self._session.measure_noise(seconds))

    def cancel(self) -> Future[None]:
        """End a sweep or a noise measurement."""
        return self._submit(self._session.cancel)

    def record(self, path: str | Path, *, overwrite: bool = False) -> Future[None]:
        """Record from the next sample on. The tracker starts afresh there, so that a replay is exact."""
        return self._submit(lambda: self._worker.record(Path(path), overwrite))

    def stop_recording(self) -> Future[None]:
        return self._submit(self._session.journal.stop_recording)

    def note(self, text: str) -> Future[None]:
        """Put a time-stamped note in the log, and in the recording if there is one."""
        return self._submit(lambda: self._session.journal.say("note", text))

    def drop_particle(self) -> Future[None]:
        """Land one particle on the simulated device."""
        return self._submit(self._session.link.drop_particle)

    def close(self) -> None:
        """Stop, release the instrument and join the worker. The output stays as it is."""
        with self._closing:
            if not self._closed:
                self._commands.put((self._worker.close, Future()))
            self._closed = True
        self._thread.join()

    def _submit(self, action: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        with self._closing:
            if self._closed:
                future.set_exception(InputError("The instrument has been disconnected: connect again."))
            else:
                self._commands.put((action, future))
        return future

    def _serve(self) -> None:
        while not self._worker.closed:
            with suppress(queue.Empty):
                self._worker.obey(*self._commands.get(timeout=self._worker.idle_s))
                continue
            self._worker.step()
