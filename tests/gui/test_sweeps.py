from contextlib import ExitStack

import numpy as np
import pytest
from PyQt6.QtTest import QTest

from akfcore.sweep import fit_sweep
from app.engine import Engine
from app.gui.characterisation.sweep_plots import SweepPlots
from app.gui.characterisation.sweep_view import SweepView
from app.settings import UNKNOWN_MODE, Settings, load_preset
from tests.characterise.resonators import FREQUENCY_HZ, LINE, noise, run_json


@pytest.fixture
def open_view(qtbot):
    with ExitStack() as engines:

        def open_view(settings=None):
            view = SweepView()
            qtbot.addWidget(view)
            view.show()
            if settings:
                engine = engines.enter_context(Engine(settings, realtime=False))
                engine.connect().result()
                view.set_engine(engine)
            return view

        yield open_view


def unknown(*devices, limit_v=None, **simulation):
    """A simulated device of which the settings know nothing."""
    modes = [UNKNOWN_MODE.replace(amplitude_max_v=limit_v)] * len(devices)
    return Settings(modes=modes, simulator={"modes": devices, "seed": 0, **simulation})


BEAM = {"q": 8e3, "phase0_deg": 50.0, "feedthrough_x_v": 4e-4}


def fill(form, **values):
    form.set_value(form.value.replace(**values))


def set_range(view, **values):
    fill(view.form, **{"start_hz": 9.994e6, "stop_hz": 10.005e6, "points": 51} | values)


def test_sweep_finds_an_unknown_resonance_and_one_click_applies_it(qtbot, open_view, until):
    view = open_view(unknown(BEAM))
    page = view.resonance
    set_range(view)
    view.sweep.trigger()
    until(lambda: view.has_fit)
    assert (page.graphs.points[0].xData.size, page.graphs.returning[0].xData.size) == (51, 50)
    with qtbot.waitSignal(view.applied, timeout=120_000):
        view.apply.trigger()
    mode = page.engine.snapshot.settings.modes[0]
    assert mode.f0_hz == pytest.approx(1e7, abs=5 * page.fit.f0_sigma_hz)
    assert mode.q == pytest.approx(8e3, rel=5 * mode.q_uncertainty)
    assert (mode.phase0_deg, mode.background_x_v) == pytest.approx((50, 4e-4), rel=0.01)
    assert not view.has_fit
    until(lambda: view.earlier.count() == 2 and view.earlier.isEnabled())
    # On resonance the lock-in shows 1 mV at 50°, and the feedthrough.
    until(
        lambda: (
            view.live.values["X"].text().startswith("1.04") and view.live.values["Y"].text().startswith("76")
        )
    )
    assert view.live.values["Amplitude"].text().startswith("1.29")
    assert view.live.values["Phase"].text().startswith("36.")


def test_landings_during_the_sweep_are_said_and_leave_q_right(open_view, until):
    view = open_view(unknown({"q": 1e4}, landings_per_s=4))
    set_range(view, start_hz=9.992e6, points=101)
    view.sweep.trigger()
    until(lambda: view.has_fit)
    fit = view.resonance.fit
    assert "particle lands" in view.resonance.status.text() or "moved" in view.resonance.status.text()
    assert fit.q == pytest.approx(1e4, abs=max(5 * fit.q_sigma, 100))


def test_blank_range_lies_round_where_the_resonance_was_last_seen(open_view, until):
    preset = load_preset("beam").with_loop(law="off")
    view = open_view(preset.replace(simulator=preset.simulator.replace(landings_per_s=0, seed=1)))
    engine = view.resonance.engine
    engine.start().result()
    until(lambda: engine.snapshot.tracking and engine.snapshot.resonance_hz[0])
    for _ in range(4):
        engine.drop_particle().result()
    end_s = engine.snapshot.time_s + 0.3
    until(lambda: engine.snapshot.time_s > end_s)
    engine.stop().result()
    request = view.form.value.request(engine.snapshot, 0)
    true_hz = 1e7 + sum(landing.shift_hz[0] for landing in engine.true_events)
    assert (request.start_hz + request.stop_hz) / 2 == pytest.approx(true_hz, abs=15)


def test_unknown_resonance_needs_a_range_before_anything_starts(open_view):
    view = open_view(unknown(BEAM))
    view.sweep.trigger()
    assert "Type the frequencies" in view.resonance.status.text()
    assert not view.resonance.engine.snapshot.running


def test_cancel_ends_the_sweep_with_no_fit(open_view, until):
    view = open_view(unknown(BEAM))
    page = view.resonance
    set_range(view, points=100_000)
    view.sweep.trigger()
    until(lambda: page.graphs.points[0].xData is not None)
    assert not view.tabs.isTabEnabled(1)
    until(lambda: "left" in page.progress.text())
    page.cancel.trigger()
    until(lambda: page.engine.snapshot.phase != "sweeping")
    assert page.run.isEnabled()
    assert not view.apply.isEnabled()


def test_range_beyond_the_limits_is_refused_with_the_reason(open_view, until):
    view = open_view(unknown(BEAM).with_mode(0, frequency_max_hz=1e7))
    set_range(view)
    view.sweep.trigger()
    until(lambda: "outside the limits" in view.resonance.status.text())
    assert view.resonance.run.isEnabled()


def test_peak_picked_from_a_survey_becomes_that_modes_range_and_no_others(open_view, until):
    view = open_view(unknown(BEAM, BEAM | {"f0_hz": 2.7e7}))
    view.tabs.setCurrentWidget(view.survey)
    fill(view.survey.form, start_hz=9.9e6, stop_hz=10.13e6, points=301)
    view.survey.run.trigger()
    until(lambda: view.survey.resonances)
    assert view.survey.table.rowCount() == 1
    assert view.survey.markers.xData == pytest.approx([1e7], abs=100)
    view.survey.pick.trigger()
    picked = view.form.value
    assert view.tabs.currentWidget() is view.resonance
    assert 9.98e6 < picked.start_hz < 9.999e6 < 10.001e6 < picked.stop_hz < 10.02e6
    view.mode.setCurrentIndex(1)
    assert view.form.value.start_hz is None
    view.mode.setCurrentIndex(0)
    assert view.form.value == picked


def level_of(engine):
    return engine.snapshot.instrument.channels[0].amplitude_v


def test_a_planned_level_just_under_the_onset_is_lowered_too(open_view, until, answers):
    view = open_view(unknown({"q": 1e4, "pull_hz": 100.0}, limit_v=0.27))  # the onset is at 0.277 V
    page = view.levels
    set_range(view, both_ways=False, points=101)
    fill(page.form, lowest_v=0.1, count=3)
    answers.given += ["Sweep levels"]
    page.run.trigger()
    until(lambda: not page.busy)
    assert page.levels[-1].drive_v == pytest.approx(0.25, rel=0.03)


def test_levels_rise_only_when_agreed_stop_short_of_bistability_and_are_put_back(open_view, until, answers):
    # At 0.1 V the pull is a tenth of the linewidth, so bistability begins at 0.277 V.
    view = open_view(unknown({"q": 1e4, "pull_hz": 100.0}, limit_v=0.8))
    page, engine = view.levels, view.levels.engine
    view.tabs.setCurrentWidget(page)
    set_range(view, both_ways=False, points=101)
    fill(page.form, count=4)
    answers.given += ["Cancel", "Sweep levels"]
    page.run.trigger()
    assert not page.busy
    assert "from 100 mV to as much as 800 mV" in answers.asked[0]
    page.run.trigger()
    until(lambda: not page.busy)
    assert [sweep.drive_v for sweep in engine.snapshot.sweeps] == pytest.approx([0.1, 0.2, 0.25], rel=0.03)
    assert level_of(engine) == 0.1
    assert page.advice.onset_v == pytest.approx(0.277, rel=0.03)
    assert page.graphs.recommended.xData[0] == pytest.approx(0.196, rel=0.03)
    assert [curve.yData.max() for curve in page.graphs.sweeps[:2]] == pytest.approx([1e-3, 2e-3], rel=0.02)
    page.use.trigger()
    until(lambda: level_of(engine) == pytest.approx(0.196, rel=0.03))


@pytest.mark.parametrize(("limit_v", "cause"), [(None, "no limit is set"), (0.15, "amplitude limit")])
def test_level_above_the_limit_is_refused_before_anything_starts(open_view, limit_v, cause):
    view = open_view(unknown(BEAM, limit_v=limit_v))
    set_range(view)
    fill(view.levels.form, highest_v=0.2)
    view.levels.run.trigger()
    assert cause in view.levels.status.text()
    assert not view.levels.engine.snapshot.running


def test_cancel_puts_a_changed_level_back_and_leaves_the_calibration(open_view, until):
    view = open_view(load_preset("beam"))
    page, engine = view.levels, view.levels.engine
    before_v, before = level_of(engine), engine.snapshot.settings.modes[0]
    fill(view.form, points=100_000)
    fill(page.form, highest_v=before_v)
    page.run.trigger()
    until(lambda: engine.snapshot.sweep and level_of(engine) < before_v)
    page.cancel.trigger()
    until(lambda: engine.snapshot.phase != "sweeping")
    assert level_of(engine) == before_v
    assert engine.snapshot.settings.modes[0].amplitude_v == before.amplitude_v


def test_saved_and_recorded_sweep_gives_the_same_fit_again(open_view, until, choose_file, tmp_path, capsys):
    view = open_view(unknown(BEAM))
    page = view.resonance
    set_range(view)
    view.sweep.trigger()
    until(lambda: view.has_fit)
    choose_file(tmp_path / "sweep.csv")
    page.save.trigger()
    page.engine.record(tmp_path / "run.h5").result()
    end_s = page.engine.snapshot.time_s + 0.1
    until(lambda: page.engine.snapshot.time_s > end_s)
    page.engine.stop().result()
    for name in ("sweep.csv", "run.h5"):
        assert run_json(capsys, tmp_path / name)["q"] == pytest.approx(page.fit.q, rel=1e-6)
    later = open_view()
    later.open_file(tmp_path / "run.h5")
    until(lambda: later.has_fit)
    assert later.resonance.results.rows == page.results.rows
    assert later.earlier.isEnabled()
    assert later.earlier.itemText(1) == "1: mode 1, 9.994 MHz to 10.005 MHz, 100 mV"


def test_file_without_a_header_offers_its_columns_and_shows_its_warning(open_view, until, tmp_path):
    signal = LINE + noise(LINE.size, 0.001)
    np.savetxt(tmp_path / "sweep.txt", np.c_[FREQUENCY_HZ, signal.real.clip(max=0.7), signal.imag])
    view = open_view()
    view.open_file(tmp_path / "sweep.txt")
    until(lambda: hasattr(view, "dialog"))
    view.dialog.accept()
    until(lambda: view.has_fit)
    assert "clipped" in view.resonance.status.text()
    assert not view.apply.isEnabled()
    view.resonance.zoom.trigger()
    assert view.form.value.start_hz == pytest.approx(1e7 - 5000, abs=50)


@pytest.mark.parametrize(
    ("range_v", "text", "tone"),
    [
        (None, "60 dB (0% used)", "text"),
        (1.25e-3, "2 dB (80% used)", "warning"),
        (9e-4, "Overload", "danger"),
    ],
)
def test_the_headroom_is_the_inputs_range_over_the_signal(open_view, until, range_v, text, tone):
    view = open_view(unknown({"s_th_per_hz": 1e-20}, input_range_v=range_v))
    view.resonance.engine.start().result()
    headroom = view.live.values["Headroom"]
    until(lambda: (headroom.text(), headroom.property("tone")) == (text, tone))


def test_the_banner_says_sweeping_throughout_the_levels_and_the_level_can_be_undone(window, until, answers):
    window.connect_to(unknown({"q": 1e4, "pull_hz": 100.0}, limit_v=0.2))
    until(lambda: window.connection.snapshot.samples)
    page, said = window.sweep.levels, set()
    set_range(window.sweep, both_ways=False, points=31)
    fill(page.form, count=3)
    answers.given = ["Sweep levels"]
    page.run.trigger()
    while page.busy:
        window.catch_up()
        said.update(window.banner.lines)
        QTest.qWait(10)
    assert said == {"Sweeping. Tracking is paused."}
    page.use.trigger()
    until(lambda: window.work.undo.to_undo)
    assert level_of(page.engine) > 0.15
    window.work.undo.undo()
    until(lambda: level_of(page.engine) == 0.1)


@pytest.mark.parametrize("phase0_deg", [-178, 178])
def test_the_phase_is_drawn_on_the_turn_that_the_fit_states(qtbot, phase0_deg):
    background = 0.1j * np.sign(phase0_deg)  # it takes the mean phase across the half turn
    signal_v = (LINE + background) * np.exp(1j * np.radians(phase0_deg)) + noise(LINE.size, 1e-4)
    plots = SweepPlots()
    qtbot.addWidget(plots)
    plots.draw(FREQUENCY_HZ, signal_v, fit_sweep(FREQUENCY_HZ, signal_v))
    at_resonance_deg = np.interp(0, *plots.points[1].getOriginalDataset())
    assert at_resonance_deg == pytest.approx(phase0_deg + np.degrees(np.angle(1 + background)), abs=1)
