"""Several files make one table, one spectrum and one report, and `analyze` gives the same."""

import json

import numpy as np
import pytest

from akfcore.mass import Device
from akfcore.mass.units import KG_PER_DA
from app.analysis import shelf
from app.analysis.saved import open_analysis
from app.cli import main
from tests.gui.conftest import choose, drop, enter

DEVICE_KG = 1e-15
MIDDLE = Device(geometry="string", position=0.5)  # where a landing lowers the resonance by m / M
MASSES_KDA = {"calibrant.npz": [800] * 8, "blank.npz": [300] * 6, "sample.npz": [1300, 1300, 300] * 6}


@pytest.fixture
def logs(tmp_path):
    """Each lasts 20 s, on a clock that starts at zero."""
    rng, time_s = np.random.default_rng(1), np.arange(2000) / 100
    for name, masses_kda in MASSES_KDA.items():
        frequency_hz = 1e7 + 0.3 * rng.normal(size=time_s.size)
        for number, mass_kda in enumerate(masses_kda, 1):
            frequency_hz[time_s >= number] -= 1e7 * 1e3 * mass_kda * KG_PER_DA / DEVICE_KG
        np.savez(tmp_path / name, time_s=time_s, frequency_hz=frequency_hz)
    return [tmp_path / name for name in MASSES_KDA]


def settle(window, until):
    until(lambda: window.reviewing.outcome and not window.reviewing.busy)
    window.results.settle(lambda _: None)
    window.results.catch_up()


def show_only(window, name):
    [entry] = [entry for entry in window.results.spectrum.options.part.actions() if entry.text() == name]
    entry.trigger()


def test_a_day_in_three_files_is_calibrated_subtracted_reported_and_read_by_analyze(
    application, logs, until, choose_file, tmp_path, capsys
):
    window = application.new_window(*logs)
    settle(window, until)
    results, spectrum = window.results, window.results.spectrum
    assert len(results.table.listing.rows) == 32
    window.work.edit_device(MIDDLE)
    show_only(window, "calibrant.npz")
    dialog = spectrum.calibrate()
    dialog.known_mass.setText("800 kDa")
    dialog.find_button.click()
    until(dialog.apply_button.isEnabled)
    dialog.apply_button.click()
    assert window.work.device.mass_kg == pytest.approx(DEVICE_KG, rel=0.01)
    show_only(window, "sample.npz")
    spectrum.options.blank.choose("blank.npz")
    results.exclude([results.events.of_file("sample.npz")[0].key], True)
    spectrum.spectrum_plot.zoom_to((2e5, 1.5e6))
    spectrum.spectrum_plot.plotItem.vb.sigRangeChangedManually.emit([True, False])
    settle(window, until)
    [peak] = spectrum.spectrum.peaks
    assert (peak.centre_da, peak.count) == (pytest.approx(1.3e6, rel=0.01), 11)

    choose_file(tmp_path / "day.html")
    choose(window, "Write a report")
    page = (tmp_path / "day.html").read_text(encoding="utf-8")
    assert all(f"Resonance: {name}" in page for name in MASSES_KDA)
    choose_file(tmp_path / "window.csv")
    choose(window, "Export the spectrum")
    choose_file(tmp_path / "day.nemscope")
    choose(window, "Save the analysis as")
    day = str(tmp_path / "day.nemscope")
    with pytest.raises(SystemExit, match="0"):
        main(["analyze", day, "--json", "--jobs", "1", "--spectrum-csv", str(tmp_path / "command.csv")])
    printed = json.loads(capsys.readouterr().out)
    masses_da = [particle.mass_da for particle in results.events.particles]
    assert [event["mass_da"] for event in printed["events"]] == pytest.approx(masses_da)
    assert printed["left_out"] == {"other file": 14, "excluded": 1}
    assert printed["exposure_s"] == pytest.approx(20, abs=0.1)
    curves = [
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("window.csv", "command.csv")
    ]
    assert curves[0] == pytest.approx(curves[1], abs=1e-6)

    again = application.new_window(tmp_path / "day.nemscope")
    settle(again, until)
    assert again.results.spectrum.display.range_da == pytest.approx((2e5, 1.5e6))
    assert again.results.spectrum.spectrum.peaks == [peak]
    assert not again.work.edited


def test_the_trace_follows_a_picked_event_to_its_file_and_work_stays_with_its_file(
    application, logs, until, monkeypatch
):
    monkeypatch.setattr(shelf, "_MOST_REVIEWS", 1)
    window = application.new_window(logs[0])
    settle(window, until)
    results, work = window.results, window.work
    window.segments.add(0, 4.5)
    window.reviewing.add_files(logs[1:])
    until(lambda: len(results.events.particles) == 32)
    last = results.events.particles[-1]
    results.table.pick(last.key)
    settle(window, until)
    assert (window.review.files.choice.currentText(), results.table.current.key) == ("sample.npz", last.key)
    assert results.events.times_s == pytest.approx(np.arange(1, 19), abs=0.02)
    before_hz = results.trace.history.view(17.5, 17.6).estimate_hz.mean()
    assert before_hz == pytest.approx(last.event.before_hz[0], abs=1)
    window.log.noted.emit("the last")
    results.table.exclusion.trigger()
    assert [mark.text for mark in results.trace.marks] == ["the last"]
    show_only(window, "Segment 1")
    assert [one.source for one in filter(results.spectrum.selection.covers, results.events.particles)] == [
        "calibrant.npz"
    ] * 4

    whole = work.analysis
    window.review.files.choice.activated.emit(0)
    window.review.files.remove.trigger()
    settle(window, until)
    assert (len(results.events.particles), results.events.excluded) == (24, {last.key})
    assert (work.analysis.segments, work.analysis.notes[0].source) == ((), 1)
    work.undo.undo()
    settle(window, until)
    assert (work.analysis, len(results.events.particles)) == (whole, 32)


def test_a_bad_file_is_named_and_one_files_settings_can_serve_all(application, logs, until):
    logs[0].write_bytes(b"no archive")
    window = application.new_window(*logs)
    until(lambda: len(window.results.events.particles) == 24)
    until(lambda: "calibrant.npz: Not analysed." in " ".join(window.banner.lines))
    window.review.files.choice.activated.emit(1)
    enter(window.review.detector_form, "threshold", "90")
    window.review.files.share.trigger()
    settle(window, until)
    assert [outcome.threshold for outcome in window.reviewing.pool.outcomes.values()] == [90, 90]
    window.reviewing.add_files(logs[2:])
    until(lambda: "would count twice" in " ".join(window.banner.lines))


def test_each_recording_of_a_saved_live_run_is_drawn_when_its_event_is_picked(
    application, running, until, choose_file, tmp_path
):
    for name in ("first.h5", "second.h5"):
        running.connection.engine.record(tmp_path / name).result()
        until(lambda name=name: name in running.status.recording.text())
        drop(running, until)
        running.connection.engine.stop_recording().result()
    running.disconnect_instrument()
    choose_file(tmp_path / "day.nemscope")
    choose(running, "Save the analysis as")
    assert len(open_analysis(tmp_path / "day.nemscope").sources) == 2
    window = application.new_window(tmp_path / "day.nemscope")
    settle(window, until)
    assert list(window.results.events.by_key) == list(running.results.events.by_key)
    for particle in window.results.events.particles[::-1]:
        window.results.table.pick(particle.key)
        first_s, last_s = window.results.trace.history.span_s
        assert first_s < particle.event.time_s < last_s
