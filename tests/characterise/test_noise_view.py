import csv

import numpy as np
import pytest

from akfcore.results import Event, Update
from akfcore.tracking.model.channel import LogChannel
from akfcore.tracking.model.description import Noise, Response
from app.analysis import open_file
from app.analysis.review import review
from app.engine import Engine, History
from app.gui.characterisation.allan_view import AllanView
from app.noise import describe_responses
from app.recording import Recording
from app.settings import Settings, load_preset
from app.stability import measure_stability
from drivers.simulator.config import SimulatedLine, SimulatedMode, Simulation
from drivers.simulator.log import Logger, simulate_log
from drivers.simulator.particles import Landing

WAIT_MS = 300_000


@pytest.fixture
def view(qtbot):
    view = AllanView()
    qtbot.addWidget(view)
    view.resize(900, 500)
    view.show()
    return view


def run_for(qtbot, engine, seconds):
    engine.start(seconds).result()
    qtbot.waitUntil(lambda: not engine.snapshot.running, timeout=WAIT_MS)


def show(qtbot, view, engine):
    view.set_engine(engine)
    assert "too few" not in view.status.text()  # they are only being worked through
    qtbot.waitUntil(lambda: view.stability is not None, timeout=WAIT_MS)


def named(plot):
    return [label.text for _, label in plot.legend.items]


def mean_ratio(item, truth, low_hz, high_hz):
    """Of the drawn density to the true one."""
    inside = (item.xData > low_hz) & (item.xData < high_hz)
    return np.mean(item.yData[inside] ** 2 / truth(item.xData[inside]))


def test_a_live_run_shows_the_true_noise_without_its_landings_and_a_sweep(qtbot, view):
    preset = load_preset("beam")
    with Engine(preset.replace(simulator=preset.simulator.replace(seed=1)), realtime=False) as engine:
        engine.start().result()
        engine.sweep(0, 9.995e6, 10.005e6, 21).result()
        end_s = engine.snapshot.time_s + 5
        qtbot.waitUntil(lambda: engine.snapshot.time_s > end_s, timeout=WAIT_MS)
        engine.stop().result()
        show(qtbot, view, engine)
        allan, true = view.allan, preset.simulator.modes[0]
        np.testing.assert_allclose(allan.measured.yData[8:10], allan.limit.yData[8:10], rtol=0.12)
        np.testing.assert_allclose(allan.measured.yData[:8], allan.model.yData[:8], rtol=0.08)

        def truth(f):
            resonator = 1 / (1 + (2 * f * true.q / true.f0_hz) ** 2)
            demodulator = (1 + (2 * np.pi * f * true.tc_s) ** 2) ** -true.order
            return 2 * true.s_th_per_hz * true.f0_hz**2 * (resonator + true.kd**2) * demodulator

        for item in view.spectrum.measured, view.spectrum.model:
            assert mean_ratio(item, truth, 100, 1000) == pytest.approx(1, abs=0.1)
            assert mean_ratio(item, truth, 1000, 10e3) == pytest.approx(1, abs=0.05)
        assert view.verdict.text().startswith("Limited by thermomechanical noise")
        view.restart.trigger()
        qtbot.waitUntil(lambda: "too few" in view.status.text(), timeout=WAIT_MS)
        assert view.verdict.isHidden()


def test_the_model_is_of_the_open_loop_reading_on_a_stiffening_spring(qtbot, view):
    preset = load_preset("beam").with_mode(0, pull_hz=300.0)
    modes = [preset.simulator.modes[0].replace(pull_hz=300.0)]
    simulator = preset.simulator.replace(seed=1, landings_per_s=0, modes=modes)
    with Engine(preset.replace(simulator=simulator), realtime=False) as engine:
        run_for(qtbot, engine, 2)
        show(qtbot, view, engine)
    np.testing.assert_allclose(view.allan.measured.yData[:7], view.allan.model.yData[:7], rtol=0.08)


def test_the_demo_is_limited_by_flicker_and_its_curve_is_saved_and_recorded(
    qtbot, view, tmp_path, monkeypatch
):
    preset = load_preset("mixture")
    with Engine(preset.replace(simulator=preset.simulator.replace(seed=1)), realtime=False) as engine:
        run_for(qtbot, engine, 2)
        show(qtbot, view, engine)
        assert view.verdict.text().startswith("Limited by flicker")
        assert {"Flicker", "Lines"} <= set(named(view.spectrum))
        true, measured = preset.simulator.modes[0], view.allan.measured
        expected = np.sqrt(true.flicker**2 + true.s_th_per_hz / measured.xData[7])
        assert measured.yData[7] == pytest.approx(expected, rel=0.15)
        view.keep.trigger()
        qtbot.waitUntil(lambda: "Kept" in named(view.allan), timeout=WAIT_MS)
        drawn = view.allan.measured.xData, view.allan.measured.yData
        monkeypatch.setattr(
            "app.gui.characterisation.allan_view.ask_save_path", lambda *_: tmp_path / "a.csv"
        )
        view.save.trigger()
        view.hide()
        engine.record(tmp_path / "run.h5").result()
        run_for(qtbot, engine, 0.1)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()))
    saved = [[float(row[name]) for row in rows] for name in ("tau_s", "fractional_deviation")]
    np.testing.assert_allclose(saved, drawn, rtol=1e-8)
    view.set_engine(None)
    view.set_curves(Recording(tmp_path / "run.h5").curves)
    np.testing.assert_allclose((view.allan.kept.xData, view.allan.kept.yData), drawn, rtol=1e-8)


def test_a_log_of_shifts_shows_its_learnt_noise_and_its_hum_in_hertz(qtbot, view, tmp_path):
    config = Simulation(
        modes=[SimulatedMode(s_th_per_hz=1e-16)],
        sample_rate_hz=500,
        lines=[SimulatedLine(swing_hz=2.0)],
        seed=1,
    )
    landings = [Landing(time_s, (-60.0,)) for time_s in np.arange(1.3, 40, 2.7)]
    block = simulate_log(config, Logger(gated=True), 20_000, landings)
    path = tmp_path / "pll.csv"
    rows = np.column_stack([block.time_s, block.signal[0] - 1e7])
    np.savetxt(path, rows, delimiter=",", header="time_s,shift_hz", comments="")
    found = review(open_file(path))
    view.set_file(found.history, found.settings, found.events, found.source.offset_hz, found.excerpt)
    qtbot.waitUntil(lambda: "leave out events" in view.status.text(), timeout=WAIT_MS)
    assert (view.units.currentText(), view.units.isEnabled()) == ("Hertz", False)
    assert view.allan.getAxis("left").labelText == "Allan deviation (Hz)"
    for item in view.spectrum.measured, view.spectrum.model:
        assert mean_ratio(item, lambda _: 2 * 1e-16 * 1e7**2, 100, 250) == pytest.approx(1, abs=0.08)
        assert item.xData[item.yData.argmax()] == pytest.approx(50, abs=0.3)
        # The hum's power of 2 Hz² lies in one bin, of a periodogram over a quarter of the 40 s.
        assert item.yData.max() ** 2 * 4 / 40 == pytest.approx(2.0, rel=0.3)
    view.skip_events.click()
    qtbot.waitUntil(lambda: "Events left out" in view.status.text(), timeout=WAIT_MS)
    np.testing.assert_allclose(view.allan.measured.yData[:5], view.allan.model.yData[:5], rtol=0.12)
    assert view.verdict.text().startswith("Limited by white frequency noise")


def test_a_slow_loops_rise_is_left_out_with_its_event_wherever_the_fit_has_moved_the_onset():
    config = Simulation(modes=[SimulatedMode(s_th_per_hz=1e-17)], sample_rate_hz=200, seed=1)
    onsets_s = np.arange(5.0, 200, 10)
    block = simulate_log(config, Logger(bandwidth_hz=5), 40_000, [Landing(t, (-500.0,)) for t in onsets_s])
    history, unknown = History(1), np.full(block.signal.shape, np.nan)
    history.append(block, Update(block.time_s, unknown, unknown, unknown[0]), (), 200)
    events = [Event(n, t, t + (-1) ** n * 0.02, (-500.0,), (1.0,), (1e7,)) for n, t in enumerate(onsets_s)]
    channel = LogChannel(Noise(white_hz2_s=1e-3), 1 / 200, Response(time_s=1 / (2 * np.pi * 5)))
    found = measure_stability(history, Settings(), 0, events, 1 << 17, channel=channel)
    np.testing.assert_allclose(found.allan.deviation_hz[:5], found.model_hz[:5], rtol=0.06)


def test_nothing_is_computed_out_of_view(qtbot, view, monkeypatch):
    view.hide()
    qtbot.waitUntil(lambda: not view._busy, timeout=WAIT_MS)
    started = []
    monkeypatch.setattr("app.gui.characterisation.allan_view.in_background", started.append)
    with Engine(load_preset("beam"), realtime=False) as engine:
        view.set_engine(engine)
        view.refresh()
    assert not started


def test_responses_that_differ_are_told_by_their_modes():
    noise = Noise(reading_hz2=1)
    slow, quick = (LogChannel(noise, 0.01, Response(time_s=time_s)) for time_s in (0.1, 0.02))
    assert len(describe_responses([slow, slow])) == 1
    assert [text[:7] for text in describe_responses([slow, quick])] == ["Mode 1:", "Mode 2:"]
