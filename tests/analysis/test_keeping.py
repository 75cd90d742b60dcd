"""`analyze` with --save and --report."""

import base64
import csv
import io
import re
import shutil
from datetime import date
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from akfcore.mass import Segment
from app.analysis import analyse, open_file
from app.analysis.saved import Analysis, LiveRun, Remark, Source, open_analysis, save_analysis
from app.pipeline import Setup
from app.recording import Recorder
from app.settings import load_preset
from drivers.simulator.rig import SimulatedRig

HOSTILE = '<script>alert("1")</script> & $\\bad{ {{ 7 * 7 }} 5 µM'
SHIFTS_HZ = [-40.0] * 11 + [-90.0]
SETTINGS = load_preset("beam").replace(device={"geometry": "string", "mass_kg": 1e-15, "position": 0.5})
# One false event would spoil a count.
SETTINGS = SETTINGS.replace(detector={"false_alarms_per_hour": 1e-3}, name=HOSTILE)


def record(path, work=None):
    """Twelve landings 40 ms apart, with a sweep, an Allan curve, a note and a warning."""
    rig = SimulatedRig(SETTINGS.simulator.replace(seed=1, landings_per_s=0))
    for number, shift_hz in enumerate(SHIFTS_HZ, 1):
        rig.land([shift_hz], 0.04 * number)
    recorder = Recorder(path, Setup(SETTINGS, 50e3), "test")
    offsets = np.linspace(-3, 3, 41)
    signal = 1e-3 / (1 + 1j * offsets)
    recorder.curve("sweep", 0, {"frequency_hz": 1e7 + 500 * offsets, "x": signal.real, "y": signal.imag}, {})
    recorder.curve("allan", 0, {"tau_s": [0.1, 1], "deviation_hz": [0.3, 0.1]}, {"mode": 0})
    recorder.message(0.1, "note", HOSTILE)
    for time_s in (0.2, 0.3, 0.4):
        recorder.message(time_s, "warning", "The input is overloaded.")
    recorder.append(rig.advance(27_000))
    recorder.work(work or {})
    recorder.finish().result()
    return path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run") / "run.h5")


@pytest.fixture
def analyze(nemscope, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def analyze(*words):
        status, result = nemscope("analyze", *words, "--json")
        assert status == 0, result
        return result

    return analyze


def left_out(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return [(row.get("source"), row["id"]) for row in csv.DictReader(stream) if row["left_out"]]


def test_a_saved_analysis_gives_its_result_again_from_anywhere(analyze, run, tmp_path, monkeypatch):
    options = ("--calibrate", "800kDa", "--exclude", "3", "--kd", "0.31", "--max-uncertainty", "0.5")
    first = analyze(run, *options, "--time-range", "0.1,0.6", "--blank", "0,0.03", "--save", "day.nemscope")
    assert first["left_out"] == {"excluded": 1, "time": 2}
    assert first["device_mass_kg"] != 1e-15
    monkeypatch.chdir(run.parent)
    assert analyze(tmp_path / "day.nemscope") == first


def test_options_override_a_saved_analysis_and_its_exclusions_keep_their_events(analyze, run, tmp_path):
    analyze(run, "--exclude", "12", "--sample", "GroEL", "--q", "1.001e4", "--save", "day.nemscope")
    analyze("day.nemscope", "--threshold", "1e12", "--save", "day.nemscope", "--overwrite")
    warning = analyze("day.nemscope")["warnings"][-1]
    assert float(warning.split("excluded at ")[1].split()[0]) == pytest.approx(0.48, abs=1e-4)
    analyze("day.nemscope", "--false-alarms-per-hour", "1e-3", "--exclude", "2", "--events-csv", "events.csv")
    assert left_out(tmp_path / "events.csv") == [(None, "2"), (None, "12")]
    saved = open_analysis(tmp_path / "day.nemscope")
    assert (saved.sample, saved.sources[0].options.modes) == ("GroEL", ({"q": 1.001e4},))


def test_each_of_several_recordings_keeps_its_own_exclusions(analyze, run, tmp_path):
    fifth = analyse(open_file(run)).events[4]
    other = record(tmp_path / "other.h5", Analysis().excluding([fifth]).work())
    analyze(run, other, "--events-csv", "events.csv", "--save", "day.nemscope", "--jobs", "1")
    assert left_out(tmp_path / "events.csv") == [("other.h5", "5")]
    assert [one.source for one in open_analysis(tmp_path / "day.nemscope").exclusions] == [1]


def test_a_run_that_was_recorded_in_part_or_not_at_all_keeps_all_its_events(analyze, nemscope, run, tmp_path):
    recorded = analyse(open_file(run)).events
    later = type(recorded[0])(13, 2.0, 2.001, (-40.0,), (0.3,), (1e7,), final=True)
    live = LiveRun(settings=SETTINGS, events=[*recorded, later], span_s=(0, 3), samples=150_000)
    for name, paths in {"part": [run], "none": [], "lost": [tmp_path / "gone.h5"]}.items():
        sources = [Source(path=path) for path in paths]
        save_analysis(Analysis(live=live, sources=sources, device=SETTINGS.device), tmp_path / name)
        result = analyze(name)
        assert [event["id"] for event in result["events"]] == list(range(1, 14))
        assert result["events"][-1]["mass_da"] == pytest.approx(1e-15 * 40 / 1e7 / 1.66054e-27, rel=1e-2)
        assert any("gone.h5" in text for text in result["warnings"]) == (name == "lost")
    assert [event["id"] for event in analyze("part", "--threshold", "1e12")["events"]] == [13]
    status, printed = nemscope("analyze", "none", "--threshold", "1e12")
    assert (status, "not recorded" in printed) == (2, True)


def test_a_pause_is_no_part_of_the_exposure(analyze, save):
    time_s = np.r_[0:1500, 5000:6500] / 10
    log_hz = 5e6 + np.random.default_rng(0).normal(size=3000)
    result = analyze(save("pll.csv", {"time_s": time_s, "frequency_hz": log_hz}))
    assert (result["duration_s"], result["exposure_s"]) == pytest.approx((650, 300), abs=1)


def test_a_damaged_recording_is_analysed_with_a_warning(analyze, run, tmp_path):
    (tmp_path / "cut.h5").write_bytes(run.read_bytes()[:-1])
    result = analyze("cut.h5")
    assert len(result["events"]) == len(SHIFTS_HZ)
    assert "cut short by 1 byte" in result["warnings"][0]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, label):
        return self.texts[self.texts.index(label) + 1]


def test_the_report_is_whole_and_self_contained_and_keeps_text_as_text(analyze, run, tmp_path):
    work = {"segments": [Segment(name=HOSTILE, start_s=0, end_s=0.1)], "sample": HOSTILE}
    save_analysis(open_analysis(run).replace(**work), tmp_path / "day.nemscope")
    began = date.today()
    result = analyze("day.nemscope", "--s-th", "1e-15", "--exclude", "4", "--report", "day.html")
    page = Page("day.html")
    assert "script" not in page.tags
    assert page.after("Sample") == page.after("Rig") == HOSTILE
    assert page.texts.count(HOSTILE) == 7  # also the two titles, the segment, the note and the log
    assert page.after("Report")[:10] in (str(began), str(date.today()))
    assert page.after(str(run)) == f"{run.stat().st_size:,}"
    assert (page.after("Device mass"), page.after("S_th")) == ("1 pg", "1e-15 /Hz")
    assert result["warnings"]
    assert all(text in page.texts for text in result["warnings"])
    assert "At 0.2 s in the run, and last at 0.4 s: The input is overloaded." in page.texts
    assert page.texts.count("excluded") == 1
    centre_kda = float(re.search(r"FWHM\s+([\d.]+) ± [\d.]+ kDa", page.text)[1])
    assert centre_kda == pytest.approx(result["peaks"][0]["centre_da"] / 1e3, abs=0.6)
    for caption in ("Mass spectrum", "Events in time", "Sweeps of mode 1", "Allan deviation of mode 1"):
        assert caption in page.texts
    assert len(page.links) == 6
    for link in page.links:
        image = imread(io.BytesIO(base64.b64decode(link.removeprefix("data:image/png;base64,"))))
        assert 0.5 < (image == 1).all(axis=2).mean() < 1  # white, and not empty


def test_the_report_of_a_log_invents_no_resonator(analyze, save):
    log_hz = 5e6 + np.random.default_rng(0).normal(size=3000) - 50 * (np.arange(3000) >= 2000)
    analyze(save("pll.csv", {"frequency_hz": log_hz}), "--rate", "10", "--report", "day.html")
    page = Page("day.html")
    assert {"No event has a mass.", "Shifts", "Sa/s: 10.0"} <= set(page.texts)
    assert "Q" not in page.texts


def test_the_report_names_what_was_learnt_as_the_window_does(analyze, tmp_path):
    settings = SETTINGS.with_mode(0, s_th_per_hz=1e-16, kd=0.2).with_mode(0, learnt=("s_th_per_hz", "kd"))
    save_analysis(Analysis(live=LiveRun(settings=settings)), tmp_path / "day.nemscope")
    analyze("day.nemscope", "--report", "day.html")
    assert Page("day.html").after("Learnt") == "S_th, K_d"


def test_notes_come_back_in_the_report_of_a_run_with_no_event(analyze, tmp_path):
    analysis = Analysis(live=LiveRun(settings=SETTINGS), notes=[Remark(time_s=1.5, text="Nothing yet")])
    save_analysis(analysis, tmp_path / "day.nemscope")
    analyze("day.nemscope", "--report", "day.html")
    assert Page("day.html").after("1.500") == "Nothing yet"


def test_a_stored_analysis_of_version_1_opens_whole(analyze):
    path = Path(__file__).with_name("version1.nemscope")
    result, saved = analyze(path), open_analysis(path)
    assert [event["id"] for event in result["events"]] == [1, 2, 3]
    assert [event["shift_hz"][0] for event in result["events"]] == pytest.approx([-10, -40, -25], abs=2)
    assert (result["left_out"], result["device_mass_kg"]) == ({"excluded": 1}, 1e-15)
    assert saved.sources[0].path.samefile(path.parents[1] / "engine" / "version2.h5")
    assert (saved.sample, saved.segments[0].name, saved.notes[0].text) == ("GroEL", "Spray", "Shutter open")
    assert saved.warnings == []


def test_a_failed_calibration_gives_the_events_no_masses_and_status_2(nemscope, run, tmp_path):
    outputs = {
        "--save": "day.nemscope",
        "--report": "day.html",
        "--peaks-csv": "p.csv",
        "--events-csv": "e.csv",
    }
    words = [word for option, name in outputs.items() for word in (option, tmp_path / name)]
    status, result = nemscope(
        "analyze", run, "--calibrate", "800kDa", "--time-range", "0,0.1", "--json", *words
    )
    assert (status, [event["mass_da"] for event in result["events"]]) == (2, [None] * 12)
    assert "The calibration failed" in result["warnings"][-1]
    assert [path.name for path in tmp_path.iterdir()] == ["e.csv"]


def test_a_blanks_file_is_found_again_when_the_folder_has_moved(analyze, run, tmp_path):
    (tmp_path / "day").mkdir()
    shutil.copy(run, tmp_path / "day" / "blank.h5")
    analyze(run, "--blank", "day/blank.h5", "--save", "day/day.nemscope")
    (tmp_path / "day").rename(tmp_path / "moved")
    assert Path(open_analysis("moved/day.nemscope").view["blank"]).samefile("moved/blank.h5")
