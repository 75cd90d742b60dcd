"""What the plots show is read back from their ticks and pixels, and compared with the data."""

import re

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QImage, QPainter, QWheelEvent

from akfcore.block import Block
from akfcore.results import Update
from app.engine import History
from app.figures import write_figure
from app.gui.common.picture import Mark
from app.gui.common.plots import Plot
from app.gui.common.theme import theme
from app.gui.events.event_list import EventList
from app.gui.trace.lanes import MODE_COLOURS
from app.gui.trace.view import TraceView
from app.settings import UNKNOWN_MODE
from tests.gui.conftest import F0_HZ, event, noisy_history
from tests.gui.reading import Reading

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def show(qtbot):
    def show(history, events=(), *, live=False, modes=1):
        listed = EventList()
        listed.reset(modes, {"": events})
        view = TraceView(listed)
        qtbot.addWidget(view)
        view.resize(900, 620)
        view.show()
        view.show_history(history, modes, live=live)
        view.reset_view()
        view.refresh()
        return view

    return show


def logged(time_s, frequency_hz, sigma_hz, rate_hz, history=None):
    """A history in which the estimate is the reading."""
    frequency_hz = np.atleast_2d(frequency_hz)
    history = history or History(len(frequency_hz))
    update = Update(time_s, frequency_hz, np.broadcast_to(sigma_hz, frequency_hz.shape), 0 * time_s)
    history.append(Block(time_s, frequency_hz, np.nan, kind="frequency"), update, [], rate_hz)
    return history


def origin_hz(label):
    number, prefix = re.search(r"− ([\d.]+) (\w?)Hz", label).groups()
    return float(number) * {"": 1, "k": 1e3, "M": 1e6}[prefix]


def place(view, time_s):
    return QPoint(Reading(view.chart).column(time_s), view.chart.height() // 3)


@pytest.mark.parametrize("step_hz", [2e-4, 0.3, 40, 7000])
@pytest.mark.parametrize("seconds", [0.02, 9000])
def test_a_step_is_read_back_at_its_time_and_size_in_either_unit(show, step_hz, seconds):
    time_s = np.linspace(0, seconds, 20_000)
    frequency_hz = F0_HZ + 123 - step_hz * (time_s > 0.6 * seconds)
    view = show(logged(time_s, frequency_hz, step_hz / 100, 20_000 / seconds))
    for unit in ("Hz", "ppm", "Hz"):
        view.unit.setCurrentText(unit)
        view.refresh()
        seen = Reading(view.chart)
        origin = origin_hz(seen.label(0))
        for share in (0.59, 0.61):
            [value] = seen.values(0, unit, share * seconds, 0)
            read_hz = origin + value * (origin / 1e6 if unit == "ppm" else 1)
            assert read_hz == pytest.approx(F0_HZ + 123 - step_hz * (share > 0.6), abs=step_hz / 100)


def test_six_modes_share_one_time_axis_and_each_has_its_own_scale(show):
    time_s, numbers = np.arange(5000) / 100, np.arange(1, 7)[:, None]
    frequency_hz = F0_HZ * numbers - 3.0**numbers * (time_s > 7 * numbers)
    view = show(logged(time_s, frequency_hz, 0.01, 100), modes=6)
    seen = Reading(view.chart)
    for mode, colour in enumerate(MODE_COLOURS):
        for at_s in 7 * (mode + 1) + np.array([-0.5, 0.5]):
            read_hz = origin_hz(seen.label(mode)) + seen.values(mode, "Hz", at_s, colour).mean()
            assert read_hz == pytest.approx(frequency_hz[mode, round(100 * at_s)], abs=3.0**mode / 10)
    view.mode.setCurrentIndex(4)
    view.all_modes.trigger()
    assert [text for text in Reading(view.chart).texts if text[0] == "f"] == ["f₅ − 50 MHz (Hz)"]


@pytest.mark.parametrize("samples", [150, 40_000])
def test_with_samples_missing_the_band_is_as_wide_as_the_data_say_and_gaps_are_empty(show, samples):
    """Runs of every length, lone samples among them, on a slope that would show any stray triangle."""
    kept = np.ones(samples, bool)
    for start, end in ((20, 26), (27, 33), (35, 41), (70, 80)):
        kept[start * samples // 100 : end * samples // 100] = False
    kept[round(0.75 * samples)] = True
    time_s = (100 * np.arange(samples) / samples)[kept]
    view = show(logged(time_s, F0_HZ - time_s, 2.0, samples / 100))
    seen = Reading(view.chart)
    origin = origin_hz(seen.label(0)) - F0_HZ
    for at_s in (7, 15, 33.4, 45, 55, 66, 85, 92):
        band_hz = origin + seen.shaded(0, "Hz", at_s)
        assert (band_hz.min(), band_hz.max()) == pytest.approx((-at_s - 3.92, -at_s + 3.92), abs=0.9)
    assert [seen.shaded(0, "Hz", at_s).size for at_s in (23, 30, 38, 72, 78)] == [0] * 5
    lone_s = time_s[time_s.searchsorted(72)]
    assert any(seen.values(0, "Hz", lone_s + aside_s, 0).size for aside_s in (-0.1, 0, 0.1))


def test_noise_is_drawn_as_an_envelope_that_keeps_its_extremes(show):
    [reading, *_] = show(noisy_history(seconds=60)).chart.picture.lanes[0].curves
    assert 400 < len(reading.x) <= 1810
    assert np.nanmax(reading.y) > 4 * 0.01 * F0_HZ / 2e4


@pytest.mark.parametrize(("swing_hz", "sigma_hz", "period"), [(3000, 2000, 50_000), (4, 1, 250)])
def test_swings_of_an_uncertain_estimate_do_not_set_the_scale(show, swing_hz, sigma_hz, period):
    time_s, history = np.arange(1e5), History(1)
    reading_hz = np.cos(time_s)[None]
    flare = (time_s % period == 0)[None]
    update = Update(time_s, swing_hz * flare, np.where(flare, sigma_hz, 0.2), reading_hz[0])
    history.append(Block(time_s, reading_hz, np.nan, kind="frequency"), update, [], 1)
    low, high = show(history).chart.arrangement.lanes[0].values
    assert 2 < high - low < 3


def test_a_frozen_trace_and_its_figure_keep_their_detail_as_the_run_goes_on(show):
    time_s = np.arange(3_000_000) / 1e5
    wave_hz = F0_HZ + np.sin(2000 * time_s)
    history = logged(time_s[:100_000], wave_hz[:100_000], 0.01, 1e5, History(1, samples=1))
    view = show(history, live=True)
    view.freeze.trigger()
    logged(time_s[100_000:], wave_hz[100_000:], 0.01, 1e5, history)
    view.set_span(0.01)
    view._dragged(0.98, 0.99)
    view.refresh()
    seen = Reading(view.chart)
    for at_s in np.linspace(0.981, 0.989, 9):
        assert seen.values(0, "Hz", at_s, 0).mean() == pytest.approx(np.sin(2000 * at_s), abs=0.04)
    line = view.chart.panels()[0].lines[0]
    assert line.y == pytest.approx(np.sin(2 * np.array(line.x)), abs=1e-6)  # in milliseconds
    assert len(line.x) > 1000


def test_the_past_keeps_the_threshold_that_it_had(show):
    view = show(noisy_history())
    view.set_threshold(30, 0.0)
    view.set_threshold(60, 5.0)
    line = view.chart.panels()[1].lines[1]
    assert np.interp([4, 6], line.x, line.y) == pytest.approx([30, 60])


def test_marks_are_written_as_plain_text_at_their_times(show):
    view = show(noisy_history())
    view.marks = [Mark(2.0, "Blank", "accent", 4.0), Mark(6.0, "<b>valve</b> $x$", "accent")]
    view.refresh()
    seen = Reading(view.chart)
    centres = {text: at.x() for at, text in seen.placed}
    assert seen.column(2) < centres["Blank"] < seen.column(3)
    assert seen.column(6) < centres["<b>valve</b> $x$"] < seen.column(7.5)


def test_the_crosshair_reads_what_is_under_the_pointer(show, qtbot):
    view = show(noisy_history())
    qtbot.mouseMove(view.chart, QPoint(place(view, 2.5).x(), round(view.chart.arrangement.lanes[0].pixel(8))))
    time_s, shift_hz = re.fullmatch(r"(.*) s, (.*) Hz", Reading(view.chart).texts[-1]).groups()
    assert (float(time_s), float(shift_hz)) == pytest.approx((2.5, 8), rel=0.02)


def test_ticks_stay_distinct_and_apart_in_a_close_view_of_a_long_run(show):
    view = show(noisy_history(start_s=90_000))
    view.set_span(0.004)
    view.refresh()
    seen = Reading(view.chart)
    ticks = [(at.x(), text) for at, text in seen.placed if text.startswith("9000")]
    assert len({text for _, text in ticks}) == len(ticks) >= 3
    assert np.diff([x for x, _ in ticks]).min() > view.fontMetrics().horizontalAdvance(ticks[0][1])


def test_zooming_keeps_following_and_dragging_freezes(show, qtbot):
    view = show(noisy_history(), live=True)
    at, none = QPointF(place(view, 7)), Qt.KeyboardModifier.NoModifier
    turn = QPoint(), QPoint(0, 120), Qt.MouseButton.NoButton, none, Qt.ScrollPhase.NoScrollPhase, False
    view.chart.wheelEvent(QWheelEvent(at, at, *turn))
    assert view.range_s == pytest.approx([6, 10], abs=1e-3)
    start, end = place(view, 6.5), place(view, 9.5)
    qtbot.mousePress(view.chart, LEFT, pos=start)
    qtbot.mouseMove(view.chart, end)
    qtbot.mouseRelease(view.chart, LEFT, pos=end)
    view.refresh()
    assert not view.following
    assert view.range_s == pytest.approx([3, 7], abs=0.02)


def test_a_click_picks_the_event_under_it_and_one_in_the_legend_hides_a_curve(show, qtbot):
    view = show(noisy_history(), [event(7, 2.0, (-1.0,)), event(3, 6.0, (-1.0,))])
    with qtbot.waitSignal(view.picked) as picked:
        qtbot.mouseClick(view.chart, LEFT, pos=place(view, 6.02))
    assert picked.args == [3]
    qtbot.mouseClick(view.chart, LEFT, pos=view.chart.arrangement.legend["Reading"][1].center().toPoint())
    assert np.ptp(view.chart.arrangement.lanes[0].values) < 2  # the estimate alone now sets the scale
    assert "Reading" not in [line.label for line in view.chart.panels()[0].lines]


def test_zooming_by_key_keeps_the_picked_event_in_view(show):
    view = show(noisy_history())
    view.point_out(1.0)
    for _ in range(4):
        view.zoom(0.5)
        view.refresh()
    assert view.range_s == pytest.approx([1 - 10 / 32, 1 + 10 / 32], abs=1e-3)


def test_nothing_is_drawn_until_the_picture_would_differ_by_a_pixel(show):
    time_s = np.arange(20_000.0)
    history = logged(time_s, F0_HZ + 0 * time_s, 1.0, 1)
    view = show(history, live=True)
    view.set_span(10_000)
    pictures = []
    for second in time_s[:110] + 20_000:
        logged(np.array([second]), [F0_HZ], 1.0, 1, history)
        view.refresh()
        pictures += [view.chart.picture] * (not pictures or view.chart.picture is not pictures[-1])
    assert 9 <= len(pictures) <= 22


def test_a_figure_is_on_white_with_the_axes_of_the_screen_and_more_detail(show, tmp_path):
    view = show(noisy_history(seconds=1))
    panels, seen = view.chart.panels(), Reading(view.chart)
    assert (panels[0].y_label, panels[-1].y_label) == (seen.label(0), seen.label(2))
    assert len(panels[0].lines[0].x) == 10_000
    write_figure(tmp_path / "a.png", panels)
    assert QImage(str(tmp_path / "a.png")).pixelColor(0, 0).name() == "#ffffff"


@pytest.fixture
def plot(qtbot):
    plot = Plot(("x", "s"), ("y", "Hz"))
    qtbot.addWidget(plot)
    plot.resize(500, 300)
    plot.show()
    return plot


def test_a_band_fills_no_gap_of_either_edge_and_nothing_round_a_lone_point(plot):
    low, high, band = np.zeros(30), np.ones(30), plot.band(0)
    low[[9, 11]], high[20] = np.nan, np.nan
    band.set_data(np.arange(30.0), low, high)
    assert [x for x in range(1, 29) if not band.path().contains(QPointF(x + 0.1, 0.5))] == [
        8,
        9,
        10,
        11,
        19,
        20,
    ]


@pytest.mark.parametrize(
    ("unit", "label", "top"), [("", "Mass", 4000), ("kDa", "Mass (kDa)", 4000), ("V", "Mass (kV)", 4)]
)
def test_after_a_change_of_unit_ticks_and_figure_agree_with_the_label(plot, unit, label, top):
    plot.curve(0).setData([0, 1], [0, 4000])
    plot.setYRange(0, 5e6)
    plot.set_axis("left", "Mass", unit)
    plot.setYRange(0, 5000)
    image = QImage(9, 9, QImage.Format.Format_RGB32)
    with QPainter(image) as painter:
        texts = plot.getAxis("left").generateDrawSpecs(painter)[2]
    height = plot.getAxis("left").mapFromScene(plot.getViewBox().mapViewToScene(QPointF(0, 4000))).y()
    assert float(min(texts, key=lambda text: abs(text[0].center().y() - height))[2]) == top
    [panel] = plot.panels()
    assert (panel.y_label, panel.lines[0].y[1]) == (label, top)


def test_a_label_inside_a_low_lane_hides_no_events_tick(show):
    time_s = np.arange(1000) / 100
    history = logged(time_s, np.full((6, 1000), 1.23456e7), 0.1, 100)
    view = show(history, [event(1, 0.5)], modes=6)
    view.resize(800, 320)
    view.refresh()
    seen = Reading(view.chart)
    assert all(at.x() > seen.area.left() for at, text in seen.placed if text.startswith("f"))
    for _, foot in seen.borders[:6]:
        tick = seen.pixels[round(foot) - 7 : round(foot) - 1, seen.column(0.5) - 1 : seen.column(0.5) + 2]
        assert (tick == theme.colour("good").rgb()).any(axis=1).all()


def test_a_mode_that_is_not_calibrated_shows_its_drive_and_no_reading(show):
    time_s, history = np.arange(100) / 100, History(1)
    unknown = np.full((1, 100), np.nan)
    block = Block(time_s, np.full(100, 1e-3j), 12e6 + 100 * time_s)
    history.append(block, Update(time_s, unknown, unknown, unknown[0]), [UNKNOWN_MODE], 100)
    seen = Reading(show(history).chart)
    assert "Reading" not in seen.texts
    assert origin_hz(seen.label(0)) + seen.values(0, "Hz", 0.5, "text").mean() == pytest.approx(
        12e6 + 50, abs=2
    )
