"""The menu bar, which lists every command with its keys."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QMenu, QMessageBox

from akfcore.mode import MAX_MODES
from app.analysis.saved import SUFFIX
from app.engine import Engine
from app.figures import Panel
from app.gui.common.figure_export import ask_to_export
from app.gui.common.theme import theme
from app.gui.common.widgets import action, ask_open_path, ask_open_paths, confirm, save_as, tell, wait_until
from app.gui.work.report import write_report
from app.settings import save_settings
from drivers.files.formats import FILE_PATTERNS

if TYPE_CHECKING:
    from app.gui.main_window import MainWindow

_OPENED = f"Analyses and data (*{SUFFIX} {FILE_PATTERNS});;All files (*)"
_RIGS = "Rig (*.toml)"


def build_menus(window: "MainWindow") -> None:
    controls, results, spectrum, table = (
        window.controls,
        window.results,
        window.results.spectrum,
        window.results.table,
    )
    item = partial(action, window)

    def export(text: str, write: Callable[[], object], keys: str = "") -> QAction:
        def settled() -> None:
            wait_until(window, lambda: not (window.reviewing.busy or spectrum.busy))
            results.settle(partial(wait_until, window))
            write()

        return item(text, settled, keys)

    def figure(subject: str, panels: Callable[[], list[Panel]], keys: str = "") -> QAction:
        return item(f"Export a figure of {subject}…", lambda: ask_to_export(window, panels()), keys)

    menus: dict[str, list[QAction | None]] = {
        "&File": [
            item("Open an analysis, a recording or a trace…", partial(_open, window), "Ctrl+O"),
            window.review.files.add,
            item("Save the analysis", window.saving.save, "Ctrl+S"),
            item("Save the analysis as…", partial(window.saving.save, choose=True), "Ctrl+Shift+S"),
            None,
            item("Load a rig…", partial(_load_rig, window), "Ctrl+Shift+O"),
            item("Save the rig…", partial(_save_rig, window)),
            None,
            export("Write a report…", partial(write_report, window), "Ctrl+Shift+R"),
            export("Export the events as CSV…", spectrum.export_events, "Ctrl+Shift+E"),
            export("Export the spectrum as CSV…", spectrum.export_spectrum),
            export("Export the peaks as CSV…", spectrum.export_peaks),
            export("Export the masses for mass photometry…", spectrum.export_masses),
            export("Export a figure of the spectrum…", spectrum.export_figure),
            figure("the plots in view", window.panels_in_view, "Ctrl+P"),
            figure("the close-up", results.close_up.chart.panels),
            figure("the landing rate", results.rate.chart.panels),
            None,
            item("Quit", window.close, "Ctrl+Q"),
        ],
        "&Edit": [
            *_undo_actions(window),
            None,
            item("Write a note", partial(_write_note, window), "Ctrl+N"),
            window.segments.up_to_now,
        ],
        "&Run": [
            *controls.steps,
            None,
            controls.start,
            controls.drop,
            item("Clear the events and the trace…", partial(_clear, window)),
            item("Disconnect", partial(_disconnect, window)),
            None,
            controls.output_on,
            controls.output_off,
        ],
        "E&vents": [table.previous, table.next, table.latest, None, table.exclusion],
        "Vie&w": [
            results.trace.all_modes,
            results.trace.freeze,
            item("Zoom in", lambda: results.trace.zoom(0.5), "Ctrl++"),
            item("Zoom out", lambda: results.trace.zoom(2), "Ctrl+-"),
            item("Reset the view", results.trace.reset_view, "Ctrl+0"),
            None,
            *(panel.toggleViewAction() for panel in window.panels.all),
            item("Reset the layout", window.panels.reset),
            None,
            item("Light or dark", lambda: theme.apply("light" if theme.name == "dark" else "dark"), "Ctrl+T"),
        ],
        "&Help": [item("About NEMScope", lambda: _about(window))],
    }
    bar = window.menuBar()
    assert bar
    for title, entries in menus.items():
        menu = QMenu(title, bar)
        for entry in entries:
            if entry is None:
                menu.addSeparator()
            else:
                menu.addAction(entry)
        bar.addMenu(menu)
    for index in range(MAX_MODES):
        window.addAction(item(f"Mode {index + 1}", partial(window.show_mode, index), f"Ctrl+{index + 1}"))


def _undo_actions(window: "MainWindow") -> tuple[QAction, QAction]:
    stack = window.work.undo
    undo, redo = action(window, "Undo", stack.undo, "Ctrl+Z"), action(window, "Redo", stack.redo)
    redo.setShortcuts(["Ctrl+Shift+Z", "Ctrl+Y"])

    def relabel() -> None:
        for entry, verb, change in ((undo, "Undo", stack.to_undo), (redo, "Redo", stack.to_redo)):
            entry.setText(f"{verb} {change}".strip())
            entry.setEnabled(bool(change))

    stack.changed.connect(relabel)
    relabel()
    return undo, redo


def _open(window: "MainWindow") -> None:
    if paths := ask_open_paths(window, "Open an analysis, or one or more recordings or traces", _OPENED):
        window.open(*paths)


def _load_rig(window: "MainWindow") -> None:
    if path := ask_open_path(window, "Load a rig", f"{_RIGS};;All files (*)"):
        window.ask_to_load_rig(path)


def _save_rig(window: "MainWindow") -> None:
    review = None if window.connection.replaying else window.review.review
    source = review or window.connection.snapshot
    rig = source.settings.replace(device=window.work.device)
    save_as(window, "Save the rig", "rig.toml", _RIGS, partial(save_settings, rig, overwrite=True))


def _write_note(window: "MainWindow") -> None:
    window.panels.bring_forward(window.panels.log)
    window.log.entry.setFocus()


def _clear(window: "MainWindow") -> None:
    run, events = window.saving.run, window.results.events.events
    lost = len(run.unrecorded(events)) if run else 0
    fate = f"{lost} of the {len(events)} events are in no recording." if lost else "No event will be lost."
    if not (run and window.connection.engine):
        window.banner.refuse("Only a live run can be cleared.")
    elif confirm(window, f"Forget the events and the trace so far? {fate}", "Clear"):
        window.connection.send(Engine.clear)


def _disconnect(window: "MainWindow") -> None:
    if window.may_end_run("Disconnect"):
        window.disconnect_instrument()


def _about(window: "MainWindow") -> None:
    tell(
        window,
        f"NEMScope {version('nemscope')}\n\n"
        "It tracks nanomechanical resonators with an adaptive Kalman filter, after A. Demir, “Adaptive "
        "Time-Resolved Mass Spectrometry with Nanomechanical Resonant Sensors”.\n\n"
        "The window uses PyQt6, which is under the GPL.",
        QMessageBox.Icon.NoIcon,
    )
