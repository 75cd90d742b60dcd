"""The window under load: python -m benchmarks.window

With no display, put `xvfb-run -s "-screen 0 1600x900x24"` first.
It runs the demo's two modes at 200 kSa/s each while recording, with both modes, the landing rate, the table,
the close-up and the spectrum on show: first with no earlier events and then with 10,000. A frame's cost is
all the processor time of the GUI thread, over the frames of the trace. The peer is a bare pyqtgraph plot of
one noisy curve. The start of the program is timed too.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QEventLoop, QObject, QTimer

from akfcore.results import Update
from akfcore.tracking import warm_up
from app.cli.output import print_table
from app.engine import Engine
from app.gui.application import Application
from app.gui.common.widgets import wait_until
from app.gui.launch import start_qt
from app.gui.main_window import MainWindow
from app.settings import DEMO_PRESET, load_preset

SECONDS = 20.0
RATE_HZ = 200e3
EARLIER_EVENTS = 10_000
SIZE = 1600, 900
# The peer runs this often before and after, since a shared machine changes its pace.
_BARE_ROUNDS = 3


@dataclass(frozen=True)
class Figures:
    events: int
    frames_per_s: float
    frame_ms: float
    delays_ms: list[float]
    lost: int
    load: float

    def row(self, bare_ms: float) -> list[str]:
        return [
            f"{self.events:,}",
            f"{self.frames_per_s:.1f}",
            f"{self.frame_ms:.1f}",
            f"{self.frame_ms / bare_ms:.2f}",
            f"{np.median(self.delays_ms):.0f} / {max(self.delays_ms):.0f}",
            str(self.lost),
            f"{self.load:.0%}",
        ]


class Screen(QObject):
    """Notes when each new frame of the trace has been painted, and which events it showed first."""

    def __init__(self, window: MainWindow) -> None:
        super().__init__()
        self.frames_s: list[float] = []
        self.shown_s: dict[int, float] = {}
        self._events, self._plot = window.results.events, window.results.trace.chart
        self._range: object = None
        QObject.installEventFilter(self._plot, self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.Paint and self._plot.picture.range_s != self._range:
            self._range = self._plot.picture.range_s
            ids = [particle.event.id for particle in self._events.particles[-10:]]
            QTimer.singleShot(0, lambda: self._painted(ids))
        return False

    def _painted(self, ids: list[int]) -> None:
        self.frames_s.append(time.perf_counter())
        self.shown_s = dict.fromkeys(ids, self.frames_s[-1]) | self.shown_s


def run_for(seconds: float) -> float:
    """Run the event loop, and return the CPU time that this thread took."""
    loop, began_s = QEventLoop(), time.thread_time()
    QTimer.singleShot(round(1000 * seconds), loop.quit)
    loop.exec()
    return time.thread_time() - began_s


def note_detections(engine: Engine) -> dict[int, float]:
    """The clock time at which the worker first announces each event."""
    detected_s: dict[int, float] = {}
    add: Callable[[Update], None] = engine.events.add

    def timed(update: Update) -> None:
        for event in update.events:
            detected_s.setdefault(event.id, time.perf_counter())
        add(update)

    vars(engine.events)["add"] = timed
    return detected_s


def measure(window: MainWindow, engine: Engine, detected_s: dict[int, float]) -> Figures:
    screen, lost = Screen(window), engine.snapshot.lost_samples
    began_s = time.perf_counter()
    cpu_s = run_for(SECONDS)
    delays_ms = [
        1e3 * (screen.shown_s[i] - at) for i, at in detected_s.items() if at > began_s and i in screen.shown_s
    ]
    return Figures(
        len(window.results.events.particles),
        len(screen.frames_s) / (time.perf_counter() - began_s),
        1e3 * cpu_s / len(screen.frames_s),
        delays_ms,
        engine.snapshot.lost_samples - lost,
        engine.snapshot.load,
    )


def add_earlier_events(engine: Engine) -> None:
    """Copies of the run's own events, scattered by their sigmas, as if it had lasted an hour more."""
    rng, found, nothing = np.random.default_rng(1), engine.events.all()[:-1], np.empty(0)
    copies = []
    for number in range(EARLIER_EVENTS):
        event = found[number % len(found)]
        shift_hz = tuple(rng.normal(event.shift_hz, event.sigma_hz).tolist())
        before = number - EARLIER_EVENTS
        copies.append(
            replace(event, id=before, time_s=before / 3, detected_at_s=before / 3, shift_hz=shift_hz)
        )
    engine.events.add(Update(nothing, nothing, nothing, nothing, tuple(copies)))


def bare_plot_ms() -> float:
    plot, noise = pg.PlotWidget(), np.random.default_rng(1).normal(size=(300, 2000))
    plot.resize(*SIZE)
    plot.show()
    curve, began_s = plot.plot(), time.thread_time()
    for values in noise:
        curve.setData(values)
        plot.repaint()
        run_for(0)
    plot.close()
    return 1e3 * (time.thread_time() - began_s) / len(noise)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NEMSCOPE_HOME"] = folder
        start_qt()
        warm_up()
        began_s = time.perf_counter()
        subprocess.run([sys.executable, "-m", "app", "demo", "--seconds", "0.001"], check=True)
        opening_s = time.perf_counter() - began_s
        application, settings = Application(), load_preset(DEMO_PRESET)
        bare_before_ms = [bare_plot_ms() for _ in range(_BARE_ROUNDS)]
        window = application.new_window()
        window.showNormal()
        window.resize(*SIZE)
        window.panels.reset()
        window.connect_to(
            settings.replace(simulator=settings.simulator.replace(sample_rate_hz=RATE_HZ, seed=1))
        )
        engine = window.connection.engine
        assert engine
        detected_s = note_detections(engine)
        engine.record(Path(folder) / "run.h5").result()
        run_for(6)  # fills the trace
        rows = [measure(window, engine, detected_s)]
        add_earlier_events(engine)
        run_for(1)
        window.results.settle(partial(wait_until, window))
        rows.append(measure(window, engine, detected_s))
        window.close_unasked()
    bare_ms = float(np.median(bare_before_ms + [bare_plot_ms() for _ in range(_BARE_ROUNDS)]))
    headings = [
        "Events",
        "Frames/s",
        "CPU ms/frame",
        "× bare",
        "To screen, ms: median / worst",
        "Lost",
        "Load",
    ]
    print_table(headings, [figures.row(bare_ms) for figures in rows])
    print(f"A bare pyqtgraph plot of 2000 noisy points: {bare_ms:.1f} CPU ms/frame.")
    print(f"From the command to the demo running, and closed again: {opening_s:.2f} s.")


if __name__ == "__main__":
    main()
