import numpy as np
import pytest
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtWidgets import QApplication

from akfcore.mass import Device, weigh
from app.engine import History
from app.gui.results import Results
from app.gui.work.work import Work
from app.landing_rate import Landings
from tests.gui.conftest import event
from tests.gui.reading import Reading

BEAM = Device(geometry="clamped-beam", mass_kg=5e-16)


@pytest.fixture
def work(qapp):
    return Work()


@pytest.fixture
def results(qtbot, work):
    results = Results(work)
    views = (
        results.trace,
        results.table,
        results.close_up,
        results.rate,
        results.spectrum,
        results.device_page,
    )
    for widget in views:
        qtbot.addWidget(widget)
    results.show_source(History(2), 2, [event(n) for n in (1, 2, 3)], live=True)
    work.edit_device(BEAM)
    settle(results)
    return results


def settle(results):
    results.settle(lambda _: None)
    results.catch_up()


def column(results, number):
    listing = results.table.listing
    return [listing.text(row, number).strip() for row in range(listing.rowCount())]


def test_a_refined_event_replaces_its_row_and_a_withdrawn_one_goes(results, qtmodeltester):
    qtmodeltester.check(results.table.listing)
    results.draw_frame({2: None, 3: event(3, shifts_hz=(-21.0, -30.0), flags=("gap",)), 4: event(4)})
    results.catch_up()
    assert list(results.events.times_s) == [1, 3, 4]
    assert [column(results, number)[1] for number in (0, 2, 6)] == ["3", "-21.00 ± 0.10", "gap"]


def test_events_stay_in_order_of_time_whatever_their_ids(results):
    results.draw_frame({4: event(4, 1.5), 1: event(1, 2.5)})
    results.catch_up()
    assert column(results, 0) == ["4", "2", "1", "3"]
    assert [one.id for one in results.events.events] == [4, 2, 1, 3]


def test_the_table_sorts_by_value_keeps_the_pick_and_files_new_events_in_place(results, qtbot, qtmodeltester):
    qtmodeltester.check(results.table.listing)
    results.draw_frame({n: event(n, shifts_hz=(shift, -30.0)) for n, shift in ((4, -100.0), (5, -9.0))})
    results.table.pick(4)
    heading = results.table.horizontalHeader()
    at = QPoint(heading.sectionPosition(2) + 20, 5)
    qtbot.mouseClick(heading.viewport(), Qt.MouseButton.LeftButton, pos=at)
    results.draw_frame({6: event(6, shifts_hz=(-50.0, -30.0))})
    results.catch_up()
    assert column(results, 0) == ["4", "6", "1", "2", "3", "5"]
    assert results.table.current.event.id == 4
    results.table.exclusion.trigger()
    assert results.events.excluded == {4}
    for order in Qt.SortOrder:
        results.catch_up()
        results.table.sortByColumn(6, order)
        assert column(results, 6)[0]
        assert not column(results, 6)[-1]


def test_exclusion_reaches_the_spectrum_and_can_be_undone(results, work):
    results.table.pick(2)
    steps = results.table.exclusion.trigger, results.table.exclusion.trigger, work.undo.undo, work.undo.undo
    for step, expected in zip(steps, ([1, 3], [1, 2, 3]) * 2, strict=True):
        step()
        results.catch_up()
        assert [particle.event.id for particle in results.spectrum.spectrum.particles] == expected
        assert ("excluded" in column(results, 6)[1]) == (2 not in expected)


def test_an_exclusion_follows_its_event_when_the_onset_is_revised(results, work):
    results.exclude([2], True)
    results.draw_frame({2: event(2, 2.4)})
    assert results.events.excluded == work.analysis.excluded_ids(results.events.events) == {2}


def test_a_new_device_reweighs_in_slices_and_the_spectrum_never_mixes_two(results, work, monkeypatch):
    results.show_source(History(2), 2, [event(n) for n in range(250)], live=True)
    settle(results)
    mass_da = weigh(event(1), BEAM).mass_da
    monkeypatch.setattr("app.gui.results._WEIGHING_S", 1e-4)
    work.edit_device(BEAM.replace(mass_kg=1e-15))
    results.draw_frame({})
    results.catch_up()
    assert results.events.waiting
    assert results.spectrum.spectrum.masses_da == pytest.approx(mass_da)
    settle(results)
    assert results.spectrum.spectrum.masses_da == pytest.approx(2 * mass_da)


def test_one_mode_gives_a_mass_marked_as_a_lower_bound(results):
    results.show_source(History(1), 1, [event(1, shifts_hz=(-20.0,))], live=True)
    settle(results)
    assert column(results, 3)[0].startswith("≥ ")


def test_stepping_stops_at_the_ends_and_the_close_up_follows(results):
    table, seen = results.table, []
    for command in (table.previous, table.next, *[table.previous] * 3, table.latest):
        command.trigger()
        seen.append(results.close_up.caption.text().split()[0])
    assert seen == ["#3", "#3", "#2", "#1", "#1", "#3"]


def test_rows_copy_as_text(results):
    results.table.selectAll()
    results.table.copy.trigger()
    lines = QApplication.clipboard().text().split("\n")
    assert [line.split("\t")[1] for line in lines] == ["1.0000", "2.0000", "3.0000"]


@pytest.fixture
def landings():
    """Six a minute, a pause, and then 24 a minute of which every fourth is too close. One particle leaves."""
    slow = [event(n, 5.0 + 10 * n) for n in range(200)]
    fast = [event(1000 + n, 5001.0 + 2.5 * n, flags=("overlap",) * (n % 4 == 0)) for n in range(800)]
    return Landings([*slow, event(500, 1999.0, (20.0, 30.0)), *fast], [(0.0, 2000.0), (5000.0, 7000.0)])


def test_the_rate_counts_landings_in_the_time_that_was_tracked(landings):
    whole, recent = landings.whole(), landings.recent()
    assert (whole.per_s[0], whole.crowded_share[0]) == pytest.approx((0.25, 0.2))
    assert whole.sigma_per_s[0] == pytest.approx(np.sqrt(1000) / 4000)
    assert (recent.per_s[0], recent.crowded_share[0]) == pytest.approx((0.4, 0.25), rel=0.05)
    assert Landings([event(1)], []).whole() is None


@pytest.mark.parametrize(
    ("end_s", "opened_s", "per_s"), [(1100, 1000, 0.5), (1040, 1000, 0.5), (1240, 1000, 0), (5000, 0, 0)]
)
def test_the_present_rate_forgets_the_time_before_the_source_opened_or_died(end_s, opened_s, per_s):
    events = [event(n, time_s) for n, time_s in enumerate(np.arange(opened_s + 1.0, min(end_s, 1200), 2))]
    assert Landings(events, [(0.0, end_s)]).recent().per_s[0] == pytest.approx(per_s, abs=0.03)


def test_a_steady_source_is_seldom_taken_to_have_changed():
    rng, counts = np.random.default_rng(1), []
    for _ in range(300):
        times_s = np.sort(rng.uniform(0, 200, 100))
        counts += [*Landings([event(0, time_s) for time_s in times_s], [(0.0, 200.0)]).recent().landings]
    assert np.mean(np.array(counts) < 50) < 0.03


@pytest.mark.parametrize("end_s", [45, 95, 190])
def test_a_narrow_plot_of_the_rate_still_has_a_scale_of_time(results, end_s):
    results.rate.resize(260, 300)
    results.rate.show()
    results.rate.draw(Landings([event(1)], [(0.1, end_s)]), live=True)
    seen = Reading(results.rate.chart)
    assert seen.column(end_s) == pytest.approx(seen.area.right(), abs=4)


def test_with_no_landing_the_rates_plot_is_empty(results):
    results.rate.resize(700, 500)
    results.rate.show()
    results.rate.draw(Landings([], [(0.0, 100.0)]), live=True)
    assert results.rate.summary == "No landings"
    assert not Reading(results.rate.chart).shaded(0, "/s", 50).size


def test_the_rate_is_read_back_against_time_in_a_fitting_unit_with_the_pause_empty(results, landings):
    results.rate.resize(700, 500)
    results.rate.show()
    results.rate.draw(landings, live=False)
    seen = Reading(results.rate.chart)
    assert results.rate.summary == "Landings 15 /min, 20% too close"
    assert seen.values(0, "/min", 900, 0) == pytest.approx([6], abs=0.3)
    assert seen.values(0, "/min", 6000, 0) == pytest.approx([24], abs=0.3)
    assert seen.values(1, "%", 6000, 1) == pytest.approx([25], abs=1)
    assert not seen.shaded(0, "/min", 3500).size
