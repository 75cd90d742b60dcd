"""Nothing that the user did is lost."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from PyQt6.QtCore import QEvent, QObject, QPoint, QPointF, Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent

from akfcore.mass import Device
from app.analysis.saved import open_analysis
from app.gui.setup.connection import Connection
from app.gui.work.recovery import RecoveryFile
from app.recording import Recording
from tests.gui.conftest import choose, drop, enter, quiet
from tests.gui.reading import Reading

BEAM = Device(geometry="clamped-beam", mass_kg=5e-16)


def do_some_work(window, until):
    """Two more particles, the last of them excluded, and one of each other kind of work."""
    drop(window, until)
    drop(window, until)
    window.work.edit_device(BEAM)
    window.results.exclude([window.results.events.particles[-1].event.id], True)
    window.segments.up_to_now.trigger()
    window.segments.table.item(0, 0).setText("Blank <1>")
    window.segments.sample.setText("IgM & co")
    window.segments.sample.editingFinished.emit()
    window.log.noted.emit("valve open")
    until(lambda: window.work.analysis.notes)


def work_of(window):
    analysis, events = window.work.analysis, window.results.events
    marks = sorted(mark.text for mark in window.results.trace.marks if mark.role == "accent")
    return analysis.sample, analysis.segments, marks, events.device.mass_kg, events.excluded


def reopened(application, path, until):
    window = application.new_window(path)
    until(lambda: window.reviewing.outcome and not window.review.task.busy)
    return window


@pytest.fixture
def log(tmp_path):
    steps_hz = -30 * (np.arange(4000) // 1000)
    frequency_hz = 5e6 + np.random.default_rng(1).normal(size=4000) + steps_hz
    np.savez(tmp_path / "log.npz", time_s=np.arange(4000.0), frequency_hz=frequency_hz)
    return tmp_path / "log.npz"


def test_what_is_set_while_recording_comes_back_and_events_keep_their_numbers(
    application, running, until, choose_file, tmp_path
):
    drop(running, until)
    until(lambda: running.results.events.particles[0].event.final)
    choose_file(tmp_path / "run.h5")
    running.controls.record.trigger()
    until(lambda: running.connection.snapshot.recording)
    do_some_work(running, until)
    until(lambda: not running.saving.at_risk)
    running.disconnect_instrument()
    second = reopened(application, tmp_path / "run.h5", until)
    assert work_of(second) == work_of(running)
    assert list(second.results.events.by_key) == [one.id for one in running.results.events.events[1:]]
    assert second.close()  # and with no question


@pytest.mark.parametrize("recorded", [False, True])
def test_quitting_asks_and_the_saved_run_comes_back_whole(
    application, running, until, answers, choose_file, tmp_path, recorded
):
    drop(running, until)
    if recorded:
        running.connection.engine.record(tmp_path / "run.h5").result()
        drop(running, until)
        running.connection.engine.stop_recording().result()
    do_some_work(running, until)
    work, ids = work_of(running), [one.id for one in running.results.events.events]
    answers.given = ["Cancel", "Save"]
    assert not running.close()
    choose_file(tmp_path / "day")
    assert running.close()
    second = reopened(application, tmp_path / "day.nemscope", until)
    assert work_of(second) == work
    assert [(one.id, one.final) for one in second.results.events.events] == [(id_, True) for id_ in ids]
    assert (second.results.trace.history.span_s is not None) == recorded
    until(lambda: f"of {len(ids) - 1})" in second.results.rate.figures.text())
    assert second.results.trace.range_s[1] > second.results.events.times_s[-1]


def test_a_real_devices_events_are_asked_about_unless_a_recording_has_them(
    window, until, answers, monkeypatch, tmp_path
):
    monkeypatch.setattr(Connection, "real", True)
    window.connect_to(quiet())
    until(lambda: window.status.loop.text() == "PI loop locked" and window.connection.snapshot.time_s > 0.1)
    assert not window.saving.at_risk
    drop(window, until)
    window.connection.engine.record(tmp_path / "run.h5").result()
    until(lambda: window.status.recording.text())
    drop(window, until)
    assert window.saving.at_risk == "an event that was not recorded"
    answers.given = ["Cancel"]
    choose(window, "Clear")
    assert "1 of the 2 events are in no recording" in answers.asked[0]


def test_settings_notes_and_segments_of_a_review_are_saved_and_undone(
    application, log, until, answers, choose_file, tmp_path, qtbot
):
    window = reopened(application, log, until)
    window.results.trace.refresh()
    chart, seen = window.results.trace.chart, Reading(window.results.trace.chart)
    start, end = (QPoint(seen.column(time_s), chart.height() // 3) for time_s in (500, 2500))
    qtbot.mousePress(chart, Qt.MouseButton.LeftButton, pos=start)
    held = Qt.MouseButton.NoButton, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.ShiftModifier
    chart.mouseMoveEvent(QMouseEvent(QEvent.Type.MouseMove, QPointF(end), QPointF(end), *held))
    qtbot.mouseRelease(chart, Qt.MouseButton.LeftButton, pos=end)
    window.segments.table.item(0, 2).setText("40 min")
    window.results.table.step(1)
    window.log.noted.emit("first one")
    enter(window.review.detector_form, "threshold", "70")  # and never analysed
    answers.given = ["Save"]
    choose_file(tmp_path / "day.nemscope")
    window.open(tmp_path / "day.nemscope")
    until(lambda: window.review.review and window.review.review.threshold == 70)
    [segment], [note] = window.work.analysis.segments, window.work.analysis.notes
    assert (segment.start_s, segment.end_s, note.time_s) == pytest.approx((500, 2400, 1000), abs=10)
    assert "Note: first one" in window.log.text.toPlainText()

    enter(window.review.detector_form, "threshold", "90")
    window.work.undo.undo()
    until(lambda: window.review.detector_form.value.threshold == 70)
    assert not window.saving.at_risk


def test_a_log_offers_its_plls_response_and_a_lock_in_does_not(application, log, until):
    window = reopened(application, log, until)
    [form] = window.review.mode_forms
    enter(form, "pll_bandwidth_hz", "0.4")
    assert list(window.work.analysis.sources[0].options.modes) == [{"pll_bandwidth_hz": 0.4}]
    assert "q" not in form.editors
    assert not {"pll_bandwidth_hz", "learnt"} & window.settings.filter.editors.keys()


def test_remove_takes_only_the_new_segment_though_its_key_held_ctrl(application, log, until, qtbot):
    window = reopened(application, log, until)
    window.segments.add(100, 200)
    qtbot.keyPress(window, Qt.Key.Key_Control, Qt.KeyboardModifier.ControlModifier)
    window.segments.add(300, 400)
    qtbot.keyRelease(window, Qt.Key.Key_Control)
    window.segments.remove.trigger()
    assert [segment.start_s for segment in window.work.analysis.segments] == [100]


def test_a_bad_time_or_name_for_a_segment_is_refused(application, log, until):
    window = reopened(application, log, until)
    window.segments.add(100, 200)
    window.segments.add(300, 1e9)
    before = window.work.analysis.segments
    for column, text in ((0, "Segment 2"), (1, "5 min"), (2, "soon")):
        window.segments.table.item(0, column).setText(text)
    assert window.work.analysis.segments == before
    assert (before[1].end_s, window.segments.table.item(0, 1).text()) == (3999, "100 s")


def test_work_survives_a_kill_and_a_living_windows_copy_is_not_offered(application, log, until, answers):
    script = (
        "import sys; from pathlib import Path; from app.gui.launch import start_qt; start_qt()\n"
        "from app.gui.application import Application\n"
        "application = Application(); window = application.new_window(Path(sys.argv[1]))\n"
        "window.review.analysed.connect(lambda: window.work.edit('', sample='unsaved')); application.run()"
    )
    folder = application._remembered.recovery_folder
    with subprocess.Popen([sys.executable, "-c", script, str(log)]) as program:
        try:
            until(lambda: list(folder.glob("*.nemscope")))
            assert not RecoveryFile.orphans(folder)
        finally:
            program.kill()
    window = application.new_window()
    answers.given = ["Later", "Recover", "Do not save"]
    application.offer_recovery()
    application.offer_recovery()
    until(lambda: len(window.results.events.particles) == 3)
    assert window.segments.sample.text() == "unsaved"
    assert window.close()
    assert not answers.given
    assert not list(folder.iterdir())


@pytest.mark.parametrize("name", [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)])
def test_a_stop_signal_ends_the_run_and_leaves_unsaved_work_to_be_recovered(
    application, running, until, monkeypatch, name
):
    monkeypatch.setattr("app.gui.application.QApplication.exit", lambda: None)
    drop(running, until)
    running.work.edit_device(BEAM)
    with application.guarded():
        signal.raise_signal(getattr(signal, name))
        until(lambda: not application.windows)
    [orphan] = RecoveryFile.orphans(application._remembered.recovery_folder)
    analysis = open_analysis(orphan.path)
    assert (analysis.device.mass_kg, [one.final for one in analysis.live.events]) == (5e-16, [True])


def test_the_report_of_a_live_run_has_the_work_as_text(running, until, choose_file, tmp_path):
    do_some_work(running, until)
    choose_file(tmp_path / "day.html")
    choose(running, "Write a report")
    page = (tmp_path / "day.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("IgM &amp; co", "Blank &lt;1&gt;", "valve open", "<img"))


def test_the_spectrums_filter_and_blank_are_saved_and_undone(application, log, until, choose_file, tmp_path):
    window = reopened(application, log, until)
    window.work.edit_device(BEAM)
    window.segments.add(0, 1500)
    spectrum = window.results.spectrum
    spectrum.selection_changed.emit(spectrum.selection.replace(max_uncertainty=0.5))
    spectrum.state_changed.emit(spectrum.options.state | {"blank": "Segment 1"})
    choose_file(tmp_path / "day.nemscope")
    choose(window, "Save the analysis as")
    other = reopened(application, tmp_path / "day.nemscope", until).results.spectrum
    assert (other.selection.max_uncertainty, other.options.state["blank"]) == (0.5, "Segment 1")
    window.work.undo.undo()
    window.work.undo.undo()
    assert (spectrum.selection.max_uncertainty, spectrum.options.blank.name or None) == (None, None)


def test_a_desktops_shutdown_asks_nothing_and_leaves_the_recording_whole_and_the_work_to_be_recovered(
    application, running, recording, until, monkeypatch, qapp
):
    drop(running, until)
    running.work.path = recording.with_suffix(".nemscope")  # so that the recording does not count as its file
    running.work.edit_device(BEAM)
    monkeypatch.setattr("app.gui.application.gc.freeze", lambda: None)
    monkeypatch.setattr("app.gui.application.QApplication.exit", lambda: None)

    class Desktop(QObject):
        ending = pyqtSignal()

    # Only Qt can make the session manager that its own signal carries.
    desktop, left_open = Desktop(), []
    monkeypatch.setitem(vars(qapp), "commitDataRequest", desktop.ending)

    def shut_down():
        desktop.ending.emit()
        left_open.extend(application.windows)

    monkeypatch.setattr("app.gui.application.QApplication.exec", shut_down)
    application.run()
    assert not left_open
    assert not Recording(recording).damage
    [orphan] = RecoveryFile.orphans(application._remembered.recovery_folder)
    assert open_analysis(orphan.path).device.mass_kg == 5e-16


def test_the_spectrum_follows_a_segment_that_is_renamed_or_moved(application, log, until):
    window = reopened(application, log, until)
    window.segments.add(0, 1500)
    options = window.results.spectrum.options
    options.blank.choose("Segment 1")
    options.segment_chosen.emit(window.work.analysis.segments[0])
    window.segments.table.item(0, 0).setText("Blank")
    window.segments.table.item(0, 2).setText("2500")
    assert (options.blank.name, window.results.spectrum.selection.time_to_s) == ("Blank", 2500)
