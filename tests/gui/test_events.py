import pytest
from PyQt6.QtWidgets import QApplication

from akfcore.mass import Device, weigh
from app.engine import History
from app.gui.results import Results
from tests.gui.conftest import event

BEAM = Device(geometry="clamped-beam", mass_kg=5e-16)


@pytest.fixture
def results(qtbot):
    results = Results()
    for widget in (results.trace, results.table, results.close_up, results.spectrum, results.device_page):
        qtbot.addWidget(widget)
    results.show_source(History(2), 2, [event(n) for n in (1, 2, 3)], live=True)
    results.set_device(BEAM)
    results.settle()
    return results


def test_a_refined_event_replaces_its_row_and_a_withdrawn_one_goes(results, qtmodeltester):
    qtmodeltester.check(results.events)
    results.draw_frame({2: None, 3: event(3, shifts_hz=(-21.0, -30.0), flags=("gap",)), 4: event(4)})
    events = results.events
    assert list(events.times_s) == [1, 3, 4]
    assert [events.text(1, column).strip() for column in (0, 2, 6)] == ["3", "-21.00 ± 0.10", "gap"]


def test_exclusion_reaches_the_spectrum_and_can_be_taken_back(results):
    results.table.pick(2)
    for expected in ([1, 3], [1, 2, 3]):
        results.table.exclusion.trigger()
        results.catch_up()
        assert [particle.event.id for particle in results.spectrum.spectrum.particles] == expected
        assert ("excluded" in results.events.text(1, 6)) == (2 not in expected)


def test_a_new_device_reweighs_in_slices_and_the_spectrum_never_mixes_two(results):
    results.show_source(History(2), 2, [event(n) for n in range(250)], live=True)
    results.settle()
    mass_da = weigh(event(1), BEAM).mass_da
    results.set_device(BEAM.replace(mass_kg=1e-15))
    results.draw_frame({})
    results.catch_up()
    assert not results.events.weighed
    assert results.spectrum.spectrum.masses_da == pytest.approx(mass_da)
    results.settle()
    assert results.spectrum.spectrum.masses_da == pytest.approx(2 * mass_da)


def test_one_mode_gives_a_mass_marked_as_a_lower_bound(results):
    results.show_source(History(1), 1, [event(1, shifts_hz=(-20.0,))], live=True)
    results.settle()
    assert results.events.text(0, 3).startswith("≥ ")


def test_stepping_stops_at_the_ends_and_the_close_up_follows(results):
    seen = []
    for command in (
        results.table.previous,
        results.table.next,
        *[results.table.previous] * 3,
        results.table.latest,
    ):
        command.trigger()
        seen.append(results.close_up.caption.text().split()[0])
    assert seen == ["#3", "#3", "#2", "#1", "#1", "#3"]


def test_rows_copy_as_text(results):
    results.table.selectAll()
    results.table.copy.trigger()
    assert [line.split("\t")[1] for line in QApplication.clipboard().text().split("\n")] == [
        "1.0000",
        "2.0000",
        "3.0000",
    ]
