import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtGui import QPainter, QPicture
from PyQt6.QtWidgets import QApplication

from akfcore.mass import DA_PER_UNIT, Device, Fingerprint, Segment, weigh_all
from app.gui.spectrum import DevicePage, SpectrumView
from app.gui.spectrum.calibration import CalibrationDialog
from app.gui.spectrum.positions import MOST_POINTS
from app.gui.spectrum.view import PEAKS, POSITION, SHIFTS
from tests.mass.events import BEAM, GROEL_DA, MEMBRANE, errors, landings, particles
from tests.mass.files import write_log, write_membrane_table

SLOW_MS = 120_000


@pytest.fixture(scope="module")
def mixture():
    return particles(120, masses_da=(8e5, 8e5, 8e5, 12e5))


@pytest.fixture
def view(qtbot, mixture):
    view = SpectrumView()
    qtbot.addWidget(view)
    view.set_device(BEAM)
    view.set_particles(mixture)
    view.resize(380, 330)
    view.show()
    qtbot.waitExposed(view)
    return view


def choose_unit(view, unit):
    next(action for action in view.options.units.actions() if action.data() == unit).trigger()


def entry(menu, text):
    return next(action for action in menu.actions() if action.text() == text)


def ticks(plot, axis):
    """The numbers that an axis draws, and where, in the coordinates of the plot's data."""
    for _ in range(3):  # an axis takes its width from the ticks that it last drew
        plot.grab()
        QApplication.processEvents()
    picture = QPicture()
    painter = QPainter(picture)
    texts = axis.generateDrawSpecs(painter)[2]
    painter.end()
    box, side = plot.plotItem.vb, int(axis.orientation != "bottom")
    points = [box.mapSceneToView(axis.mapToScene(area.center())) for area, _, _ in texts]
    assert len(texts) >= 2
    return [float(text) for _, _, text in texts], [(point.x(), point.y())[side] for point in points]


def as_read(plot, side, value):
    """What a user reads off the ticks at a value of the plot's data."""
    numbers, places = ticks(plot, plot.getAxis(side))
    return np.polyval(np.polyfit(places, numbers, 1), value)


def click(qtbot, plot, x, y):
    plot.grab()
    point = plot.plotItem.vb.mapViewToScene(QPointF(x, y))
    qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=plot.mapFromScene(point))


def fitted(qtbot, view):
    qtbot.waitUntil(lambda: view.fitter.up_to_date, timeout=SLOW_MS)


def tallest(view):
    mass, height = view.spectrum_plot.trace.getData()
    return mass[height.argmax()]


def test_the_spectrum_follows_new_particles(view, qtbot):
    assert tallest(view) == pytest.approx(800, rel=0.01)
    view.set_particles(particles(50, masses_da=(5e5,)))
    qtbot.waitUntil(lambda: view.status.text() == "50 of 50 events.")
    assert tallest(view) == pytest.approx(500, rel=0.01)


def test_the_histogram_can_be_shown_in_grams(view):
    view.options.histogram.setChecked(True)
    choose_unit(view, "ag")
    assert tallest(view) == pytest.approx(1.328, rel=0.02)
    assert view.spectrum_plot.trace.getData()[1].sum() == 2 * 120  # two corners for each bin
    assert view.spectrum_plot.getAxis("bottom").labelText == "Mass (ag)"


def test_a_zoom_is_drawn_in_detail_kept_across_units_and_undone(view, qtbot):
    def drawn():
        return view.spectrum_plot.trace.getData()[0][[0, -1]].tolist()

    whole = drawn()
    view.spectrum_plot.setXRange(780, 820, padding=0)
    qtbot.waitUntil(lambda: drawn() == pytest.approx([780, 820]))
    choose_unit(view, "MDa")
    assert view.spectrum_plot.viewRange()[0] == pytest.approx([0.78, 0.82])
    choose_unit(view, None)
    view.spectrum_plot.reset_view()
    qtbot.waitUntil(lambda: drawn() == pytest.approx(whole))


def test_the_table_lists_both_peaks(view, qtbot):
    view.tabs.setCurrentIndex(PEAKS)
    fitted(qtbot, view)
    centres = [float(view.peak_table.item(row, 0).text().split()[0]) for row in range(2)]
    assert centres == pytest.approx([800, 1200], rel=0.005)
    assert view.peak_table.rowCount() == 2


def test_a_filter_leaves_particles_out_and_says_so(view, qtbot, mixture):
    editor = view.filters.form.editors["position_min"]
    editor.setText("0.4")
    qtbot.keyClick(editor, Qt.Key.Key_Return)
    outer = sum(particle.position < 0.4 for particle in mixture)
    assert view.status.text() == f"{120 - outer} of 120 events. Left out: {outer} at other positions."


def test_a_clicked_event_can_be_excluded_and_taken_back(view, qtbot, mixture):
    view.exclusion_requested.connect(lambda id, out: view.set_particles(mixture, {id} if out else ()))
    view.tabs.setCurrentIndex(POSITION)
    plot, lightest = view.position_plot, min(mixture, key=lambda particle: particle.mass_da)
    with qtbot.waitSignal(view.picked) as picked:
        click(qtbot, plot, lightest.position, lightest.mass_da / 1e3)
    assert picked.args == [lightest.event.id]
    view.action_button.click()
    qtbot.waitUntil(lambda: "1 excluded" in view.status.text())
    assert plot.left_out.getData()[0].tolist() == [lightest.position]
    view.action_button.click()
    qtbot.waitUntil(lambda: view.status.text() == "120 of 120 events.")


def test_a_long_run_draws_a_bounded_number_of_markers_and_says_so(view, mixture):
    view.set_particles(mixture * 20)
    view.tabs.setCurrentIndex(POSITION)
    assert view.position_plot.kept.getData()[0].size == MOST_POINTS
    assert f"latest {MOST_POINTS}" in view.status.text()


@pytest.mark.parametrize("histogram", [False, True])
def test_the_ticks_give_the_tables_masses_in_every_unit(view, qtbot, histogram):
    view.options.histogram.setChecked(histogram)
    plot = view.spectrum_plot
    for unit in ("kDa", "Da", "GDa", "zg", "pg", "MDa", "kDa"):
        choose_unit(view, unit)
        assert plot.getAxis("bottom").labelString().count(f"Mass ({unit})") == 1
        assert as_read(plot, "bottom", tallest(view)) * DA_PER_UNIT[unit] == pytest.approx(
            GROEL_DA, rel=0.025
        )
        mass, height = plot.trace.getData()
        heights = as_read(plot, "left", height) - as_read(plot, "left", 0)
        assert (heights.sum() / 2 if histogram else np.trapezoid(heights, mass)) == pytest.approx(
            120, rel=0.05
        )
    fitted(qtbot, view)
    assert [float(label.toPlainText()) for label in plot.labels[:2]] == pytest.approx([800, 1200], rel=0.005)


def test_the_position_plots_ticks_follow_the_unit_even_after_a_zoom(view):
    view.tabs.setCurrentIndex(POSITION)
    plot = view.position_plot
    plot.setYRange(700, 900)
    for unit in ("MDa", "ag", "kDa"):
        choose_unit(view, unit)
        lightest = plot.kept.getData()[1].min()
        assert plot.viewRange()[1][0] < lightest < plot.viewRange()[1][1]
        assert as_read(plot, "left", lightest) * DA_PER_UNIT[unit] == pytest.approx(
            view.spectrum.masses_da.min(), rel=0.02
        )


def test_a_membranes_landings_are_mapped_and_coloured_by_mass(view):
    events, truth = landings(
        60, device=MEMBRANE, modes=3, masses_da=(8e5, 12e5), sigmas=2000, zone=(0.2, 0.45)
    )
    view.set_device(MEMBRANE)
    view.set_particles(weigh_all(events, MEMBRANE))
    view.tabs.setCurrentIndex(POSITION)
    plot = view.landing_map
    assert plot.isVisible()
    x, y = plot.kept.getData()
    assert as_read(plot, "bottom", x) == pytest.approx([one.position for one in truth], abs=0.01)
    assert as_read(plot, "left", y) == pytest.approx([one.position_y for one in truth], abs=0.01)
    shades = np.array([plot.shades.index(point.brush()) for point in plot.kept.scatter.points()])
    for unit in ("GDa", "Da"):
        choose_unit(view, unit)
        low, high = plot.scale.levels()
        assert all(low <= number <= high for number in ticks(plot, plot.scale.axis)[0])
        coloured_da = (low + (high - low) * shades / (len(plot.shades) - 1)) * DA_PER_UNIT[unit]
        assert coloured_da == pytest.approx([one.mass_da for one in truth], rel=0.03)


def test_with_no_device_the_shifts_are_shown_and_nothing_warns(view, mixture):
    view.set_device(Device())
    assert view.tabs.currentIndex() == SHIFTS
    assert view.warning.isHidden()
    page, shifts_hz = view.shifts, np.array([one.event.shift_hz for one in mixture])
    corners_hz, counts = page.plot.trace.getData()
    edges_hz = np.append(corners_hz[::2], corners_hz[-1])
    assert counts[::2].tolist() == np.histogram(shifts_hz[:, 0], edges_hz)[0].tolist()
    assert counts[::2].sum() == 120
    foot, top = page.plot.viewRange()[1]
    assert foot == 0 < counts.max() < top
    page.up.setCurrentText("Mode 2")
    page.up.activated.emit(page.up.currentIndex())
    x, y = page.points.getData()
    assert "(Hz)" in page.plot.getAxis("left").labelString()
    assert as_read(page.plot, "bottom", x) == pytest.approx(shifts_hz[:, 0], abs=3)
    assert as_read(page.plot, "left", y) == pytest.approx(shifts_hz[:, 1], abs=10)


def test_half_a_device_says_what_it_needs(view):
    view.set_device(Device(geometry="string"))
    assert "device's mass" in view.warning.text()


@pytest.fixture
def day(view):
    """A contaminant lands all day, once in 2 s. From 100 s on, so does the sample."""
    dirt = [
        replace(one, event=replace(one.event, time_s=2.0 * n))
        for n, one in enumerate(particles(150, masses_da=(5e5,)))
    ]
    sample = [
        replace(one, event=replace(one.event, time_s=100.5 + 2 * n)) for n, one in enumerate(particles(100))
    ]
    view.set_particles(sorted(dirt + sample, key=lambda one: one.event.time_s))
    view.set_spans({"": [(0.0, 300.0)]})
    view.set_segments(
        [Segment(name="<b>R&D</b>", start_s=-50, end_s=100), Segment(name="GroEL", start_s=100, end_s=300)]
    )
    view.options.histogram.setChecked(True)
    entry(view.options.part, "GroEL").trigger()
    return view


def count_below(curve, kda):
    mass, height = curve.getData()
    return height[mass < kda].sum() / 2


def test_a_segment_is_shown_alone_and_overlaid_at_equal_exposure(day):
    assert day.status.text().startswith("GroEL: 200 of 250 events")
    entry(day.options.overlay, "<b>R&&D</b>").trigger()
    plot = day.spectrum_plot
    assert (
        count_below(plot.overlay, 650)
        == count_below(plot.overlay, 9e9)
        == count_below(plot.trace, 650)
        == 100
    )
    assert plot.legend.getLabel(plot.overlay).item.toPlainText() == "<b>R&D</b> × 2"


def test_a_blank_takes_its_peak_away_and_is_part_of_the_saved_state(day, qtbot):
    with qtbot.waitSignal(day.state_changed) as changed:
        entry(day.options.blank, "<b>R&&D</b>").trigger()
    fitted(qtbot, day)
    assert count_below(day.spectrum_plot.trace, 650) == 0
    assert [peak.count for peak in day.fitter.peaks] == pytest.approx([100], abs=3)
    day.set_state({})
    assert count_below(day.spectrum_plot.trace, 650) != 0
    day.set_state(changed.args[0])
    assert count_below(day.spectrum_plot.trace, 650) == 0
    day.set_segments([])
    assert "no segment" in day.warning.text()


def test_another_file_is_overlaid_and_a_bad_one_is_named(day, qtbot, tmp_path):
    write_log(tmp_path / "before.csv", landings(20, masses_da=(6e5,), noise=0)[1], BEAM, modes=2)
    day.options.overlay.choose(str(tmp_path / "before.csv"))
    qtbot.waitUntil(lambda: day.display.overlay is not None, timeout=SLOW_MS)
    assert day.display.overlay.masses_da == pytest.approx([6e5] * 20, rel=0.05)
    assert count_below(day.spectrum_plot.overlay, 9e9) == pytest.approx(20 * 200 / 21, rel=0.02)
    day.options.overlay.choose(str(tmp_path / "gone.csv"))
    qtbot.waitUntil(lambda: "Cannot open" in day.warning.text(), timeout=SLOW_MS)


def test_a_clicked_peak_is_calibrated_on_though_it_is_not_the_fullest(view, qtbot):
    fitted(qtbot, view)
    click(qtbot, view.spectrum_plot, 1203, 0.1)
    assert view.action_button.text().startswith("Calibrate on 1")
    view.action_button.click()
    dialog = view.findChild(CalibrationDialog)
    dialog.known_mass.setText("600 kDa")
    dialog.find_button.click()
    qtbot.waitUntil(dialog.apply_button.isEnabled, timeout=SLOW_MS)
    assert "that you chose" in dialog.outcome.text()
    with qtbot.waitSignal(view.device_calibrated) as calibrated:
        dialog.apply_button.click()
    assert calibrated.args[0].mass_kg / 1e-16 == pytest.approx(0.5, rel=0.005)


def test_a_fingerprint_is_learnt_as_landings_come_and_then_weighs(view, qtbot, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "app.gui.common.widgets._choose_file", lambda _, __, kinds, name: (tmp_path / name, kinds)
    )
    events, _ = landings(160, device=MEMBRANE, modes=4, sigmas=100)
    view.set_device(Device())
    view.set_particles(weigh_all(events[:10], Device()))
    dialog = view.learn_fingerprint()
    dialog.known_mass.setText("800 kDa")
    dialog.learn_button.click()
    qtbot.waitUntil(lambda: "10 of 10 events" in dialog.outcome.text(), timeout=SLOW_MS)
    view.set_particles(weigh_all(events, Device()))
    qtbot.waitUntil(dialog.save_button.isEnabled, timeout=SLOW_MS)
    counts, percent = dialog.points.getOriginalDataset()
    assert 150 <= counts[-1] <= 160
    assert percent[-1] < percent[0] / 2
    with qtbot.waitSignal(view.device_calibrated, timeout=SLOW_MS) as learnt:
        dialog.save_button.click()
    (device,) = learnt.args
    assert isinstance(device.fingerprint, Fingerprint)
    assert device.model_dump()["fingerprint"] == str(tmp_path / "device.fingerprint")
    assert errors(weigh_all(landings(50, device=MEMBRANE, modes=4, sigmas=100, seed=1)[0], device))[0] < 0.02


def test_the_device_page_takes_grams_pairs_and_files(qtbot, tmp_path):
    page = DevicePage()
    qtbot.addWidget(page)
    page.set_device(BEAM.replace(geometry="membrane", mass_kg=4e-13))
    devices = []
    page.changed.connect(devices.append)

    def enter(name, text):
        page.form.editors[name].setText(text)
        return page.form.commit()

    assert enter("mass_kg", "500 pg")
    assert enter("mode_numbers", "1x1, 2×1, 1x2")
    assert (devices[-1].mass_kg, devices[-1].mode_numbers) == (pytest.approx(5e-13), ("1x1", "2x1", "1x2"))
    page.set_device(BEAM.replace(geometry="table"))
    assert not enter("mode_shapes", str(tmp_path / "gone.csv"))
    assert enter("mode_shapes", str(write_membrane_table(tmp_path / "shapes.csv")))
    assert devices[-1].obstacle(4) is None
    assert "4 modes" in page.summary.text()


def test_calibration_is_shown_and_then_applied(view, qtbot):
    view.set_device(BEAM.replace(mass_kg=3e-16))
    dialog = view.calibrate()
    dialog.known_mass.setText("800")
    dialog.find_button.click()
    qtbot.waitUntil(lambda: "is not a mass" in dialog.outcome.text())
    assert not dialog.apply_button.isEnabled()
    dialog.known_mass.setText("800 kDa")
    dialog.find_button.click()
    qtbot.waitUntil(dialog.apply_button.isEnabled, timeout=SLOW_MS)
    assert re.search(r"particles at 2[34]\d\d.* kDa is set to 800 kDa", dialog.outcome.text())
    view.device_calibrated.connect(view.set_device)
    with qtbot.waitSignal(view.device_calibrated) as calibrated:
        dialog.apply_button.click()
    assert calibrated.args[0].mass_kg / 1e-16 == pytest.approx(1, rel=0.003)


def test_a_long_outcome_of_a_calibration_moves_no_button_and_is_not_cut(view, qtbot):
    dialog = view.calibrate()
    qtbot.waitExposed(dialog)
    place = dialog.apply_button.mapToGlobal(dialog.apply_button.pos())
    dialog.outcome.say("Another peak could be the known species. " * 40, "warning")
    qtbot.waitUntil(lambda: dialog.outcome.height() >= dialog.outcome.heightForWidth(dialog.outcome.width()))
    assert dialog.apply_button.mapToGlobal(dialog.apply_button.pos()) == place


def test_exports_hold_what_the_view_shows(view, mixture, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "app.gui.common.widgets._choose_file", lambda _, __, kinds, name: (tmp_path / name, kinds)
    )
    view.set_particles(mixture, {7})
    view.options.histogram.setChecked(True)
    view.export_events()
    view.export_spectrum()
    view.export_figure()
    view.export_peaks()
    view.export_masses()
    events, bins, peaks, masses = (
        list(csv.DictReader((tmp_path / name).read_text(encoding="utf-8").splitlines()))
        for name in ("events.csv", "spectrum.csv", "peaks.csv", "masses.csv")
    )
    assert [row["id"] for row in events if row["left_out"]] == ["7"]
    assert sum(int(row["count"]) for row in bins) == 119
    assert [float(row["centre_kDa"]) for row in peaks] == pytest.approx([800, 1200], rel=0.005)
    kept_kda = [one.mass_da / 1e3 for one in mixture if one.event.id != 7]
    assert [float(row["masses_kDa"]) for row in masses] == pytest.approx(kept_kda)
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")
