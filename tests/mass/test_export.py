import csv
import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from akfcore.mass import Selection, Spectrum
from app.cli import main
from app.export import Display, write_events, write_spectrum
from app.mass_figures import write_position_plot, write_spectrum_plot
from app.settings import load_preset
from tests.mass.events import landings, particles

RUN = ["run", "--preset", "mixture", "--seed", "1", "--json", "--seconds"]


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def run(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        main([*RUN, *words])
    return stop.value.code, capsys.readouterr()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_events_are_written_at_full_precision_and_a_files_name_stays_text():
    (particle,) = particles(1)
    write_events(Path("events.csv"), [replace(particle, source="=1+1, µ.h5")], Selection())
    (row,) = rows("events.csv")
    assert row["source"] == "'=1+1, µ.h5"
    assert float(row["mass_da"]) == particle.mass_da
    assert float(row["shift_hz_2"]) == particle.event.shift_hz[1]


def test_a_run_with_no_events_still_has_headings():
    write_events(Path("events.csv"), [], Selection())
    assert Path("events.csv").read_text(encoding="utf-8").startswith("id,time_s,")


def test_the_spectrums_headings_give_the_unit_and_say_what_the_mass_is():
    write_spectrum(Path("spectrum.csv"), Spectrum(particles(40, modes=1)), Display("ag"))
    table = rows("spectrum.csv")
    assert list(table[0]) == ["lower_bound_on_mass_ag", "particles_per_ag"]
    mass, density = np.array([list(row.values()) for row in table], float).T
    assert np.trapezoid(density, mass) == pytest.approx(40, rel=0.01)


@pytest.mark.parametrize("write", [write_spectrum_plot, write_position_plot])
@pytest.mark.parametrize(("count", "modes"), [(0, 2), (20, 1)])
def test_a_plot_with_little_to_show_is_still_drawn(write, count, modes):
    write(Path("plot.SVG"), Spectrum(particles(count, modes=modes)), Display(histogram=True))
    assert ElementTree.parse("plot.SVG").getroot().tag.endswith("svg")


def test_the_command_line_exports_everything_with_no_display():
    exports = ["--events-csv", "e.csv", "--spectrum-csv", "s.csv", "--spectrum-plot", "s.png"]
    options = ["--position-plot", "p.svg", "--histogram", "--exclude", "2,3"]
    done = subprocess.run(
        [sys.executable, "-m", "app", *RUN, "8", *exports, *options],
        env={**os.environ, "DISPLAY": "", "QT_QPA_PLATFORM": "absent"},
        capture_output=True,
        check=True,
    )
    events = json.loads(done.stdout)["events"]
    assert [float(row["mass_da"]) for row in rows("e.csv")] == [event["mass_da"] for event in events]
    assert [row["id"] for row in rows("e.csv") if row["left_out"] == "excluded"] == ["2", "3"]
    assert sum(int(row["count"]) for row in rows("s.csv")) == len(events) - 2
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse("p.svg").getroot().tag.endswith("svg")


def test_the_command_line_calibrates_the_device(capsys):
    truth = load_preset("mixture").simulator
    rough_kg = str(1.1 * truth.device_mass_kg)
    _, output = run(
        capsys, "12", "--device-mass-kg", rough_kg, "--calibrate", f"{truth.species[0].mass_da}Da"
    )
    result = json.loads(output.out)
    assert result["device_mass_kg"] / truth.device_mass_kg == pytest.approx(1, abs=0.005)
    masses_da = [species.mass_da for species in truth.species]
    assert [peak["centre_da"] for peak in result["peaks"]] == pytest.approx(masses_da, rel=0.01)


def test_an_existing_file_is_replaced_only_when_asked(capsys):
    Path("e.csv").write_text("mine", encoding="utf-8")
    status, output = run(capsys, "0.1", "--events-csv", "e.csv")
    assert (status, Path("e.csv").read_text(encoding="utf-8")) == (2, "mine")
    assert "--overwrite" in output.err
    run(capsys, "0.1", "--events-csv", "e.csv", "--overwrite")
    assert Path("e.csv").read_text(encoding="utf-8").startswith("id,")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--spectrum-plot s.jpg", ".png, .svg or .pdf"),
        ("--events-csv missing/e.csv", "folder that exists"),
        ("--events-csv a.csv --spectrum-csv a.csv", "named twice"),
        ("--events-csv a.h5 --out a.h5 --overwrite", "named twice"),
        ("--geometry plate", "clamped-beam"),
        ("--mass-unit kg", "not a unit of mass"),
        ("--mass-range 1MDa,700kDa", "the lower first"),
        ("--positions 0.3", "two values"),
        ("--hide-flags overlaps", "not a flag"),
        ("--exclude one", "whole numbers"),
        ("--mode-numbers 1,1", "different numbers"),
        ("--calibrate 800", "its unit"),
    ],
)
def test_a_mistake_is_refused_before_the_run(capsys, words, cause):
    status, output = run(capsys, "0.1", *words.split())
    assert (status, output.out) == (2, "")
    assert cause in output.err
    assert list(Path().iterdir()) == []


def test_the_manuals_notebook_example_runs():
    page = Path(__file__).parents[2] / "docs" / "mass.md"
    (example,) = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {"events": landings(100)[0]}
    exec(example, names)
    assert names["spectrum"].peaks[0].centre_da == pytest.approx(800e3, rel=0.005)


def test_a_run_whose_calibration_fails_keeps_its_events_and_gives_no_masses(capsys):
    status, output = run(capsys, "1", "--calibrate", "800kDa", "--time-range", "0,0.01")
    result = json.loads(output.out)
    assert (status, result["device_mass_kg"], result["peaks"]) == (2, None, [])
    assert all(event["mass_da"] is None for event in result["events"])
