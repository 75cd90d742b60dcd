"""The whole window, on the simulator."""

import csv
import sys
import threading
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, QSize, Qt, QTimer
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import (
    QAbstractButton,
    QApplication,
    QComboBox,
    QDialog,
    QFileDialog,
    QLineEdit,
    QMessageBox,
    QToolButton,
)

from akfcore.mass import Device
from app.analysis import Options, open_file
from app.analysis.review import review
from app.gui.common.strip_chart import StripChart
from app.gui.common.theme import theme
from app.gui.common.widgets import save_as
from app.settings import UNKNOWN_MODE, load_settings
from drivers.lockin import ConnectionLostError
from drivers.simulator.lockin import SimulatedLockIn
from tests.gui.conftest import choose, drop, enter, quiet
from tests.gui.reading import Reading


def test_a_dropped_particle_is_listed_marked_and_shown_close_up(running, until):
    drop(running, until)
    results = running.results
    results.table.step(1)
    [landing], event = running.connection.engine.true_events, results.table.current.event
    assert event.shift_hz == pytest.approx(landing.shift_hz, abs=4 * event.sigma_hz[0])
    until(lambda: results.trace.chart.picture.lanes[0].curves[-1].x.size)
    assert results.trace.chart.picture.lanes[0].curves[-1].x == pytest.approx([landing.time_s], abs=1e-3)
    results.close_up.chart.resize(500, 400)
    seen = Reading(results.close_up.chart)
    assert seen.values(0, "Hz", 8e-3, 0) == pytest.approx(landing.shift_hz[0], abs=2)
    [estimate] = [curve for curve in results.close_up.chart.picture.lanes[0].curves if curve.band]
    width = estimate.band[1] - estimate.band[0]
    assert np.interp(1e-3, estimate.x, width) > 2 * width[-1] > 0


def test_the_steps_lead_a_newcomer_from_connecting_to_recording(window, until, choose_file, tmp_path):
    def offered():
        buttons = window.controls.bars[0].findChildren(QToolButton)
        return [
            button.text() for button in buttons if button.property("tone") == "accent" and button.isEnabled()
        ]

    assert offered() == ["1  Connect"]
    window.connect_to(quiet().with_loop(law="off").replace(modes=[UNKNOWN_MODE]))
    until(lambda: offered() == ["2  Sweep"] and "find the resonance" in window.banner.text.text())
    window.controls.sweep.trigger()
    for name, text in (("start_hz", "9.997M"), ("stop_hz", "10.003M"), ("points", "25")):
        enter(window.sweep.form, name, text)
    window.controls.sweep.trigger()
    until(lambda: offered() == ["3  Apply fit"])
    window.controls.apply.trigger()
    until(lambda: "Measuring the noise" in window.banner.text.text())
    until(lambda: offered() == ["5  Close the loop"])
    window.controls.loop.trigger()
    until(lambda: offered() == ["6  Record"] and window.status.loop.text() == "PI loop locked")
    assert window.connection.snapshot.settings.modes[0].q == pytest.approx(1e4, rel=0.02)


def test_tuning_takes_effect_with_no_restart_and_shows_the_threshold(running, until):
    before = running.connection.snapshot
    enter(running.settings.detector, "false_alarms_per_hour", "1e-6")
    until(lambda: running.results.trace.chart.picture.lanes[1].limits[1] > 2.1 * before.threshold)
    after = running.connection.snapshot
    assert after.smallest_jump_hz > before.smallest_jump_hz
    assert f"Raw threshold: {after.threshold:.1f}" in running.settings.sensitivity.text()
    assert running.log.text.toPlainText().count("Started") == 1


def test_transient_events_are_set_for_the_simulator_and_the_detector(running, until):
    for form in (running.settings.landings, running.settings.detector):
        enter(form, "event_decay_s", "5 ms")
    until(lambda: running.connection.snapshot.settings.detector.event_decay_s == 5e-3)
    drop(running, until)
    now_s = running.connection.snapshot.time_s
    assert running.results.trace.history.view(now_s, now_s).estimate_hz[0, -1] == pytest.approx(1e7, abs=2)


def test_an_edit_goes_to_the_mode_on_show_and_half_typed_text_to_no_other(window, until, qtbot):
    window.connect_to(quiet("mixture"))
    form = window.settings.filter
    qtbot.keyClicks(form.editors["q"], "7")
    window.show_mode(1)
    enter(form, "kd", "0.4")
    until(lambda: window.connection.snapshot.settings.modes[1].kd == 0.4)
    assert [(mode.q, mode.kd) for mode in window.connection.snapshot.settings.modes] == [
        (1e4, 0.3),
        (1e4, 0.4),
    ]


def test_a_value_that_the_engine_refuses_says_why_and_keeps_the_old_one(running, until):
    form = running.settings.drive
    enter(form, "amplitude_max_v", "")
    enter(form, "drive_amplitude_v", "0.2")
    until(lambda: "outside the limits" in form.refusal.text())
    assert form.editors["drive_amplitude_v"].text() == ""
    assert running.connection.snapshot.instrument.channels[0].amplitude_v == 0.1


def test_a_model_that_does_not_fit_is_warned_of(running, until, answers):
    answers.given = ["Use it"]
    enter(running.settings.filter, "s_th_per_hz", "1e-19")
    until(lambda: running.connection.snapshot.warnings)
    until(lambda: "noise" in running.banner.text.text())


def test_output_off_stays_in_view_in_a_small_window_and_holds_the_loop(running, until):
    running.resize(1, 1)
    [button] = [button for button in running.findChildren(QToolButton) if button.text() == "Output off"]
    until(lambda: running.width() <= 960 and running.height() <= 500)  # 1920 × 1080 at 200%
    assert button.visibleRegion().boundingRect() == button.rect()
    button.click()
    until(lambda: running.status.loop.text() == "PI loop holds the drive: output off")
    assert running.controls.output_state.text() == "Output is off"
    running.controls.output_on.trigger()
    until(lambda: running.status.loop.text() == "PI loop locked")


@pytest.mark.parametrize("command", ["Record", "Open an analysis", "Clear the events", "Connect", "About"])
def test_output_off_works_while_a_dialog_is_open(running, until, qtbot, command):
    [button] = [button for button in running.findChildren(QToolButton) if button.text() == "Output off"]
    modal = []

    def press():
        modal.append(QApplication.activeModalWidget())
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton)
        for dialog in running.findChildren(QDialog):
            dialog.reject()

    QTimer.singleShot(0, press)
    choose(running, command)
    until(lambda: modal and running.controls.output_state.text() == "Output is off")
    assert modal == [None]
    assert running.views.isEnabled()


def test_a_question_locks_the_rest_of_the_window_and_sends_no_half_typed_number(
    running, until, qtbot, tmp_path
):
    entry, seen = running.settings.drive.editors["drive_amplitude_v"], []
    running.activateWindow()
    entry.setFocus()
    until(entry.hasFocus)
    qtbot.keyClicks(entry, "0.3")

    def answer():
        seen.extend([running.menuBar().isEnabled(), running.close()])
        [dialog] = running.findChildren(QFileDialog)
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(tmp_path / "night"))
        dialog.accept()

    QTimer.singleShot(0, answer)
    choose(running, "Record")
    until(lambda: running.connection.snapshot.recording == tmp_path / "night.h5")
    assert seen == [False, False]
    assert running.connection.snapshot.instrument.channels[0].amplitude_v == 0.1


def test_a_lost_link_is_said_plainly_and_the_run_goes_on(running, until, monkeypatch):
    def unplugged(*_):
        raise ConnectionLostError("The cable is out.")

    with monkeypatch.context() as patch:
        for name in ("read_block", "connect"):
            patch.setattr(SimulatedLockIn, name, unplugged)
        until(lambda: running.status.state.text() == "Link lost: reconnecting")
        assert "drive is held" in running.banner.text.text()
        assert running.controls.output_state.text() == "Output unknown"
    until(lambda: running.status.state.text().startswith("Tracking"))


def test_freezing_holds_the_picture_while_tracking_goes_on(running, until):
    trace = running.results.trace
    trace.freeze.trigger()
    drawn_s = trace.chart.picture.lanes[0].curves[0].x[-1]
    drop(running, until)
    assert trace.chart.picture.lanes[0].curves[0].x[-1] == drawn_s
    trace.freeze.trigger()
    assert trace.chart.picture.lanes[0].curves[0].x[-1] > drawn_s


def test_the_loop_and_the_tracker_go_on_while_the_gui_thread_is_blocked(running):
    engine = running.connection.engine
    engine.drop_particle().result()
    while engine.snapshot.instrument.channels[0].frequency_hz > 1e7 - 5 or not engine.events.all():
        engine.note("waiting").result()
    assert not running.results.events.particles


def test_only_the_gui_thread_draws(running, until, monkeypatch):
    threads, draw = [], StripChart.show_picture
    monkeypatch.setattr(
        StripChart, "show_picture", lambda *args: (threads.append(threading.current_thread()), draw(*args))
    )
    drop(running, until)
    assert set(threads) == {threading.main_thread()}


@pytest.mark.parametrize("where", ["app.gui.common.chart_painter.paint", "app.gui.main_window.load_settings"])
def test_an_error_in_drawing_or_opening_is_shown_once_and_leaves_the_loop_and_the_recording_alone(
    application, running, recording, until, monkeypatch, where
):
    hook = sys.excepthook
    with application.guarded(), monkeypatch.context() as patch:
        patch.setattr(where, lambda *_: 1 / 0)
        for _ in range(2):
            QTimer.singleShot(0, lambda: running.open(recording.with_suffix(".toml")))
        until(lambda: running.findChildren(QMessageBox))
        drop(running, until)
    assert sys.excepthook is hook
    assert running.status.loop.text() == "PI loop locked"
    assert running.connection.snapshot.recording == recording
    assert "ZeroDivisionError" in running.log.text.toPlainText()
    assert len(running.findChildren(QMessageBox)) == 1


def test_an_error_in_the_worker_opens_the_loop_keeps_the_recording_and_tells_the_user(
    running, recording, until, monkeypatch
):
    monkeypatch.setattr("akfcore.loop.SlowLoop.step", lambda *_, **__: 1 / 0)
    until(lambda: "ZeroDivisionError" in running.banner.text.text())
    assert running.status.loop.text() == "Loop open"
    assert running.connection.snapshot.recording == recording


def test_the_first_compilation_is_announced_and_the_window_lives_meanwhile(application, until, monkeypatch):
    compiled = threading.Event()
    monkeypatch.setattr("app.gui.frame.banner.is_compiled", lambda: False)
    monkeypatch.setattr("app.engine.worker.warm_up", compiled.wait)
    window = application.new_window()
    window.connect_to(quiet())
    try:
        until(lambda: "Compiling" in window.banner.text.text())
    finally:
        compiled.set()
    until(lambda: not window.banner.lines)


def test_closing_asks_about_a_recording_and_then_joins_every_thread(running, recording, monkeypatch):
    answers, ended = iter([False, True]), threading.Event()

    def work(progress):
        try:
            while True:
                progress(0)
        finally:
            ended.set()

    monkeypatch.setattr("app.gui.main_window.confirm", lambda *_: next(answers))
    assert not running.close()
    assert running.connection.snapshot.recording == recording
    running.compare.task.start("", work)
    assert running.close()
    assert ended.is_set()
    assert not running.frame_timer.isActive()
    assert "engine" not in [thread.name for thread in threading.enumerate()]


def test_a_recording_is_reviewed_with_its_notes_in_a_window_of_its_own_and_replayed(
    application, running, recording, until, qtbot
):
    drop(running, until)
    drop(running, until)
    qtbot.keyClicks(running.log.entry, "<b>valve</b> open")
    qtbot.keyClick(running.log.entry, Qt.Key.Key_Return)
    running.controls.start.trigger()
    until(
        lambda: running.status.state.text() == "Stopped" and running.results.events.particles[-1].event.final
    )
    assert running.status.loop.text() == "PI loop waits for Start"
    live = [particle.event.shift_hz for particle in running.results.events.particles]

    running.open(recording)
    second = application.windows[1]
    events = second.results.events
    until(lambda: events.particles)
    assert running.connection.engine
    assert [particle.event.shift_hz for particle in events.particles] == live
    assert "Note: <b>valve</b> open" in second.log.text.toPlainText()

    second.results.exclude([events.particles[1].event.id], True)
    with qtbot.waitSignal(second.review.analysed, timeout=60_000):
        second.review.again_button.click()
    assert events.excluded == {events.particles[1].event.id}

    second.review.replay_button.click()
    until(lambda: second.connection.snapshot.samples and second.status.state.text() == "Stopped")
    until(lambda: len(events.particles) == 2)
    assert not second.controls.output_off.isEnabled()
    assert events.excluded == {events.particles[1].event.id}
    enter(second.settings.detector, "false_alarms_per_hour", "1e-5")
    until(lambda: second.work.analysis.sources[0].options.detector)

    second.work.edit_device(Device(geometry="clamped-beam", mass_kg=1e-16))
    second.review.again_button.click()
    until(lambda: second.status.state.text() == "Reviewing run.h5")
    assert events.device.mass_kg == 1e-16
    assert second.review.review.settings.detector.false_alarms_per_hour == 1e-5
    # With other settings the tracker starts cold where the recording does.
    assert np.array([one.shift_hz for one in events.events]) == pytest.approx(np.array(live), abs=1)


def test_a_frequency_log_is_drawn_with_no_phase_plot(window, until, tmp_path):
    frequency_hz = 5e6 + np.random.default_rng(1).normal(size=4000) - 30 * (np.arange(4000) > 2000)
    np.savez(tmp_path / "log.npz", time_s=np.arange(4000.0), frequency_hz=frequency_hz)
    window.open(tmp_path / "log.npz")
    until(lambda: window.results.events.particles and len(window.results.trace.chart.picture.lanes) == 2)
    assert [p.event.shift_hz[0] for p in window.results.events.particles] == [pytest.approx(-30, abs=1)]


def test_a_replayed_log_of_shifts_counts_from_the_stated_resonance(window, until, tmp_path):
    shift_hz = np.random.default_rng(1).normal(size=4000) - 30 * (np.arange(4000) > 2000)
    np.savez(tmp_path / "log.npz", time_s=np.arange(4000) / 1e4, frequency_hz=shift_hz)
    analysed = review(open_file(tmp_path / "log.npz", Options(modes=[{"f0_hz": 5e6}])))
    window.review.task.succeeded.emit(analysed)
    window.review.replay_requested.emit(analysed, 1000)
    until(lambda: window.results.events.particles)
    assert window.results.events.particles[0].event.before_hz == pytest.approx([5e6], abs=1)


def test_events_export_with_their_masses(window, until, choose_file, tmp_path):
    window.connect_to(quiet("mixture"))
    until(lambda: window.controls.drop.isEnabled() and window.connection.snapshot.time_s > 0.1)
    drop(window, until)
    choose_file(tmp_path / "events.csv")
    choose(window, "Export the events as CSV")
    [row] = csv.DictReader((tmp_path / "events.csv").read_text(encoding="utf-8").splitlines())
    assert float(row["mass_da"]) in (pytest.approx(800e3, rel=0.1), pytest.approx(1100e3, rel=0.1))


def test_a_saved_rig_loads_through_the_connect_dialog(running, choose_file, tmp_path):
    choose_file(tmp_path / "rig.toml")
    choose(running, "Save the rig")
    settings, engine = running.connection.snapshot.settings, running.connection.engine
    assert load_settings(tmp_path / "rig.toml") == settings
    choose_file(tmp_path / "rig.toml")
    choose(running, "Load a rig")
    assert running.connection.engine is engine
    running.dialog.accept()
    assert running.connection.engine is not engine
    assert running.connection.snapshot.settings == settings


def test_a_bad_rig_file_is_a_message(window, until, tmp_path):
    (tmp_path / "rig.toml").write_text("modes = 3", encoding="utf-8")
    window.open(tmp_path / "rig.toml")
    until(lambda: "rig.toml" in window.banner.text.text())


def test_no_two_commands_share_their_keys(window):
    keys = Counter(command.shortcut().toString() for command in window.findChildren(QAction))
    assert [key for key, count in keys.items() if key and count > 1] == []


def test_a_change_of_theme_reaches_the_plots(window):
    for name in ("light", "dark"):
        choose(window, "Light or dark")
        assert theme.name == name
        assert window.results.trace.chart.grab().toImage().pixelColor(1, 1) == theme.colour("base")
        assert window.allan.plots[0].backgroundBrush().color() == theme.colour("base")


def test_no_control_moves_as_messages_come_and_go(running, until, answers, choose_file, tmp_path):
    def places():
        QApplication.processEvents()
        running.catch_up()
        QApplication.processEvents()
        return {part: part.mapTo(running, QPoint()) for part in controls}

    parts = (*running.controls.bars, running.settings, running.results.trace)
    kinds = (QAbstractButton, QLineEdit, QComboBox)
    controls = [one for part in parts for one in part.findChildren(kinds) if one.isVisible()]
    before = places()
    running.warn("A long warning. " * 40, "Another.", "A third.")
    enter(running.settings.loop, "setpoint_deg", "200")
    assert places() == before
    assert running.banner.more.isVisible()
    choose_file(tmp_path / "run.h5")
    for command in (running.controls.record, running.controls.loop, running.controls.output_off):
        command.trigger()
    until(lambda: running.controls.output_on.isEnabled() and running.status.recording.text())
    assert places() == before


def test_a_refusal_goes_on_escape_or_once_the_state_has_changed(running, until):
    for end in (running.results.table.latest, running.controls.output_off):
        running.connection.refused.emit("Cannot switch off.")
        until(lambda: "Cannot switch off." in running.banner.lines)
        end.trigger()
        until(lambda: "Cannot switch off." not in running.banner.lines)


@pytest.mark.parametrize("size", [(1600, 900), (1366, 768), (1920, 1080)])
def test_the_first_window_fits_the_screen_with_its_frame(window, monkeypatch, size):
    monkeypatch.setattr(window, "screen", lambda: SimpleNamespace(availableSize=lambda: QSize(*size)))
    window.panels.restore("", "")
    assert window.isMaximized() == (size[0] < 1920)
    assert window.normalGeometry().height() + 40 <= size[1]


def test_the_status_bar_gives_the_rate_that_arrives_and_the_room_on_the_disk(running):
    snapshot = replace(
        running.connection.snapshot,
        arriving_rate_hz=16_700.0,
        recording=Path("run.h5"),
        recording_bytes=2_345_000_000,
        disk_left_s=5.5 * 3600,
    )
    running.status.refresh(snapshot, 0, "")
    assert running.status.rate.text() == "16.7 kSa/s of 50 kSa/s"
    assert running.status.recording.text() == "● run.h5, 2.35 GB, room for 5.5 h"


def test_output_off_works_while_a_slow_file_is_written(running, until, choose_file, tmp_path):
    engine, release = running.connection.engine, threading.Event()

    def write(_):
        release.set()
        while engine.snapshot.instrument.output_on:
            engine.note("writing").result()

    def press():
        release.wait()
        [button] = [one for one in running.findChildren(QToolButton) if one.text() == "Output off"]
        button.click()

    QTimer.singleShot(0, press)
    choose_file(tmp_path / "slow.csv")
    assert save_as(running, "", "", "CSV (*.csv)", write) == tmp_path / "slow.csv"
    assert running.views.isEnabled()


@pytest.mark.parametrize(("name", "head"), [("a.pdf", b"%PDF"), ("a.svg", b"<?xml"), ("a.png", b"\x89PNG")])
def test_a_figure_is_written_in_the_format_that_its_name_asks_for(running, choose_file, tmp_path, name, head):
    choose_file(tmp_path / name)
    choose(running, "Export a figure of the plots")
    assert (tmp_path / name).read_bytes().startswith(head)
