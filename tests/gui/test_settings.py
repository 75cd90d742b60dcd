"""Tuning a running window forgives slips."""

import pytest
from PyQt6.QtCore import Qt

from akfcore.mass import Device
from app.engine.changes import describe_changes
from app.settings import UNKNOWN_MODE
from tests.gui.conftest import choose, enter, quiet


def in_force(window):
    window.connection.engine.change(lambda settings: settings).result()
    return window.connection.snapshot.settings


def test_values_that_no_rig_could_have_are_refused_in_the_windows_words(running):
    before, panel = in_force(running), running.settings
    for form, name, text, reason in (
        (panel.filter, "tc_s", "1e-27", "Time constant cannot be 1e-27 s"),
        (panel.filter, "q", "1e15", "Q cannot be"),
        (panel.detector, "look_back_s", "400 d", "Look-back cannot be"),
        (panel.drive, "drive_amplitude_v", "40", "limit"),
    ):
        enter(form, name, text)
        assert reason in form.refusal.text()
        assert "_" not in form.refusal.text()
    assert in_force(running) == before


def test_slips_ask_first_and_cancel_changes_nothing(running, answers):
    before, panel = in_force(running), running.settings
    for form, name, text, question in (
        (panel.filter, "tc_s", "20", "1,000,000 times larger"),
        (panel.loop, "bandwidth_hz", "2k", "times larger"),
        (panel.detector, "threshold", "5", "false events"),
        (panel.drive, "drive_amplitude_v", "0.45", "from 100 mV to 450 mV"),
        (panel.drive, "drive_hz", "9M", "linewidths"),
    ):
        answers.given = ["Cancel"]
        enter(form, name, text)
        assert question in answers.asked.pop()
    assert in_force(running) == before


def test_a_setting_with_no_effect_says_so(running, until):
    form = running.settings.detector
    enter(form, "threshold", "60")
    until(lambda: "no effect" in form.editors["false_alarms_per_hour"].toolTip())
    enter(form, "false_alarms_per_hour", "1")
    assert "no effect while a threshold is given" in form.refusal.text()


def test_a_change_is_logged_marked_undone_by_its_keys_and_redone(running, until, qtbot):
    form, undo = running.settings.loop, running.work.undo
    enter(form, "setpoint_deg", "5")
    until(lambda: undo.to_undo and running.results.trace.marks)
    assert "Phase setpoint" in running.results.trace.marks[0].text
    assert running.results.trace.marks[0].text in running.log.text.toPlainText()
    running.activateWindow()
    form.editors["setpoint_deg"].setFocus()
    until(form.editors["setpoint_deg"].hasFocus)
    qtbot.keyClick(form.editors["setpoint_deg"], Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    assert in_force(running).loop.setpoint_deg == 0
    choose(running, "Redo the change of Phase setpoint")
    assert in_force(running).loop.setpoint_deg == 5


def test_undo_goes_back_to_the_instruments_own_drive_and_asks_before_it_raises_one(running, until, answers):
    def played_v():
        in_force(running)
        return running.connection.snapshot.instrument.channels[0].amplitude_v

    enter(running.settings.drive, "drive_amplitude_v", "50m")
    until(lambda: running.work.undo.to_undo)
    answers.given = ["Cancel", "Raise it"]
    running.work.undo.undo()
    assert played_v() == pytest.approx(0.05)
    assert running.work.undo.to_undo == "the change of Drive amplitude"  # since it has not been undone
    running.work.undo.undo()
    assert played_v() == pytest.approx(0.1)


def test_a_fit_is_undone_with_its_move_of_the_drive_and_the_noise_that_followed(window, until):
    unknown = UNKNOWN_MODE.replace(drive_hz=9.99e6)
    window.connect_to(quiet().with_loop(law="off").replace(modes=[unknown]))
    until(lambda: window.connection.snapshot.samples)
    before, sweep = in_force(window), window.sweep
    sweep.form.set_value(sweep.form.value.replace(start_hz=9.995e6, stop_hz=10.005e6, points=21))
    sweep.sweep.trigger()
    until(lambda: sweep.has_fit)
    sweep.apply.trigger()
    until(lambda: window.connection.snapshot.tracking)
    [calibrated] = in_force(window).modes

    choose(window, "Undo the fit of mode 1")
    assert in_force(window) == before
    assert window.connection.snapshot.instrument.channels[0].frequency_hz == 9.99e6
    until(lambda: "Calibration: given → none" in window.log.text.toPlainText())
    choose(window, "Redo the fit of mode 1")
    assert in_force(window).modes[0] == calibrated.replace(drive_hz=calibrated.f0_hz)


def test_a_measurement_of_the_noise_and_the_loops_button_are_undone(running, until):
    before, undo = in_force(running), running.work.undo
    running.controls.noise.trigger()
    until(lambda: undo.to_undo)
    measured = in_force(running)
    assert measured.modes[0].learnt
    running.controls.loop.trigger()
    until(lambda: "Loop" in undo.to_undo)
    enter(running.settings.filter, "kd", "0.5")
    until(lambda: "K_d" in undo.to_undo)
    undo.undo()
    undo.undo()
    assert in_force(running).loop == measured.loop
    assert set(in_force(running).modes[0].learnt) == set(measured.modes[0].learnt)
    undo.undo()
    assert in_force(running) == before


def test_an_undo_that_the_engine_refuses_can_be_tried_again(running, until):
    undo, engine = running.work.undo, running.connection.engine
    enter(running.settings.drive, "drive_amplitude_v", "0.12")
    until(lambda: undo.to_undo)
    engine.sweep(0, 9.99e6, 10.01e6, 100_000)
    undo.undo()
    until(lambda: "A sweep is moving the drive" in running.banner.text.text())
    engine.cancel()
    undo.undo()
    assert in_force(running).modes[0].drive_amplitude_v == 0.1


def test_changes_are_logged_as_their_controls_show_them():
    old = quiet().with_loop(law="off")
    new = old.with_loop(law="pi").with_mode(0, s_th_per_hz=1.23456789e-17, tc_s=3e-5, learnt=["kd"])
    new = new.replace(device=Device(geometry="clamped-beam", mass_kg=5.0123456789e-16))
    assert list(describe_changes(old.replace(device=Device()), new)) == [
        "Mode 1, Time constant: 20 µs → 30 µs",
        "Mode 1, S_th: 1e-17 /Hz → 1.23457e-17 /Hz",
        "Slow loop, Loop: off → PI on the phase",
        "Device, Geometry: no masses → clamped beam",
        "Device, Device mass: from dimensions → 501.235 fg",
    ]
