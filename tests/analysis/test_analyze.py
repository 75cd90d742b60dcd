import numpy as np
import pytest

from app.analysis import Options, analyse, open_file
from app.cli.tracking_options import TrackingOptions
from app.settings import load_preset, save_settings
from drivers.simulator.rig import SimulatedRig
from tests.analysis.test_keeping import SHIFTS_HZ, record
from tests.engine.rigs import beam

BEAM = ("--f0", "1e7", "--q", "1e4", "--order", "3", "--tc", "2e-5")
NOISE = ("--s-th", "1e-17", "--kd", "0.3", "--wander", "0")


@pytest.fixture
def analyze(nemscope):
    def analyze(*words):
        status, result = nemscope("analyze", *words, "--json")
        assert status == 0, result
        return result

    return analyze


def assert_events(result, times_s, shifts_hz, within_s=1e-3):
    events = result["events"]
    assert [event["time_s"] for event in events] == pytest.approx(times_s, abs=within_s)
    errors = np.array([event["shift_hz"] for event in events]) - np.reshape(shifts_hz, (len(events), -1))
    assert (abs(errors) < 4 * np.array([event["sigma_hz"] for event in events])).all()


@pytest.mark.parametrize("noise", [(), NOISE], ids=["learnt", "given"])
def test_finds_the_five_landings(data, analyze, noise):
    result = analyze(data / "traces" / "beam_landings.csv", *BEAM, *noise)
    assert_events(result, [0.05, 0.10, 0.15, 0.20, 0.25], [-20, -45, -8, -30, -15])
    assert (result["duration_s"], result["samples"], result["lost_samples"]) == (0.3, 15_000, 0)
    assert len(result["warnings"]) == 1
    assert "start of the trace" in result["warnings"][0]


@pytest.mark.parametrize("given", [(), ("--phase0", "143.24", "--amplitude", "1e-3")], ids=["found", "given"])
def test_finds_exactly_the_four_events_of_the_hard_trace(data, analyze, given):
    result = analyze(data / "traces" / "beam_hard.npz", *BEAM, *given)
    assert_events(result, [0.05, 0.10, 0.20, 0.25], [-100, -700, -4, -300])
    assert result["lost_samples"] == 499


def test_measured_logs_give_no_flood_of_events(data, analyze):
    assert len(analyze(data / "logs" / "ocxo_frequency.txt", "--rate", "1")["events"]) <= 2
    pll = data / "logs" / "20190110_ShowCase_PLL_LongTerm.txt"
    assert len(analyze(pll, "--columns", "time_s,frequency_hz")["events"]) <= 5


def test_heavy_tails_that_raise_the_threshold_are_noted(data, analyze):
    def noted(*options):
        return "heavier tails" in str(analyze(data / "logs" / "ocxo_frequency.txt", "--rate", "1", *options))

    assert noted()
    assert not noted("--threshold", "100")


def test_filtered_noise_with_no_filter_given_is_noted(data, analyze):
    warnings = analyze(data / "traces" / "beam_landings.csv", *BEAM[:4])["warnings"]
    assert any("smoother than white" in warning for warning in warnings)


@pytest.mark.parametrize(("step_hz", "fewest"), [(5e-3, 20), (2e-3, 18)])
def test_recovers_steps_added_to_a_measured_log(data, analyze, save, step_hz, fewest):
    log_hz = np.loadtxt(data / "logs" / "ocxo_frequency.txt")
    onsets = np.linspace(700, 19_300, 20).round()
    log_hz -= step_hz * np.searchsorted(onsets, np.arange(log_hz.size), "right")
    events = analyze(save("steps.csv", {"frequency_hz": log_hz}), "--rate", "1")["events"]
    found = [event for event in events if abs(onsets - event["time_s"]).min() < 30]
    scores = [(event["shift_hz"][0] + step_hz) / event["sigma_hz"][0] for event in found]
    assert fewest <= len(found) <= len(events) <= len(found) + 2
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_slow_steps_of_a_quartz_microbalance_are_whole_and_flagged(data, analyze):
    path = data / "logs" / "lipid_DMPC_run_2Oct19.txt"
    events = analyze(path, "--columns", "-,-,frequency_hz,-", "--rate", "1")["events"]
    largest = sorted(events, key=lambda event: event["shift_hz"][0])[:3]
    assert [event["shift_hz"][0] for event in largest] == pytest.approx([-2043, -284, -155], rel=0.1)
    assert all("overlap" in event["flags"] and event["sigma_hz"][0] > 10 for event in largest)


def test_text_and_npz_give_the_same_result(analyze, save, columns):
    result = analyze(save("trace.csv", columns), *BEAM)
    assert result == analyze(save("trace.npz", columns), *BEAM)
    assert_events(result, [0.1, 0.25], [-30, -50])


def test_phase_alone_is_enough(analyze, save, columns):
    phase_deg = np.degrees(np.arctan2(columns["y"], columns["x"]))
    path = save("phase.csv", {"phase": phase_deg}, header=False)
    assert_events(analyze(path, *BEAM, "--columns", "phase_deg", "--rate", "5e4"), [0.1, 0.25], [-30, -50])


def test_two_modes_give_masses(analyze, save):
    settings = load_preset("mixture")
    rig = SimulatedRig(
        settings.simulator.replace(seed=2, landings_per_s=0, position_min=0.35, position_max=0.4)
    )
    rig.land(time_s=0.1)
    block = rig.advance(15_000)
    names = {
        f"{q}_{n + 1}": part[n]
        for q, part in (("x", block.signal.real), ("y", block.signal.imag))
        for n in (0, 1)
    }
    first, second = settings.modes
    result = analyze(
        save("modes.npz", {"time_s": block.time_s, **names}),
        *("--f0", f"{first.f0_hz},{second.f0_hz}", "--q", f"{first.q},{second.q}"),
        *("--order", first.order, "--tc", f"{first.tc_s},{second.tc_s}"),
        *("--geometry", "clamped-beam", "--device-mass-kg", settings.device.total_mass_kg),
    )
    assert_events(result, [0.1], [rig.landings[0].shift_hz])
    assert result["events"][0]["mass_da"] == pytest.approx(rig.landings[0].mass_da, rel=0.1)


def test_one_value_serves_all_modes_and_the_flicker_and_the_pull_reach_them():
    options = TrackingOptions(f0="1e7,2e7", q="1e4", pull="-30,40", flicker="2e-8").options()
    modes = options.apply(load_preset("mixture")).modes
    assert [(m.q, m.pull_hz, m.flicker) for m in modes] == [(1e4, -30, 2e-8), (1e4, 40, 2e-8)]


def test_log_of_shifts_has_masses_only_with_f0(analyze, save):
    shift_hz = 5000 + np.random.default_rng(0).normal(size=4000) - 50 * (np.arange(4000) >= 2000)
    options = (save("pll.csv", {"shift_hz": shift_hz}), "--rate", "10", "--geometry", "string")
    options += ("--device-mass-kg", "1e-15", "--position", "0.5")
    assert analyze(*options)["events"][0]["mass_da"] is None
    mass_kg = analyze(*options, "--f0", "995e3")["events"][0]["mass_da"] * 1.66054e-27
    assert mass_kg == pytest.approx(1e-15 * 50 / 1e6, rel=0.02)


def test_options_override_the_config(analyze, save, columns, tmp_path):
    rig = load_preset("beam").with_mode(0, phase0_deg=np.degrees(0.5))
    save_settings(rig.replace(detector={"threshold": 1e12}), tmp_path / "rig.toml")
    words = (save("trace.npz", columns), "--config", tmp_path / "rig.toml")
    assert analyze(*words)["events"] == []
    result = analyze(*words, "--false-alarms-per-hour", "1")
    assert_events(result, [0.1, 0.25], [-30, -50])
    assert result["warnings"] == []


def test_misfit_of_the_model_is_reported(analyze, save, columns):
    result = analyze(save("trace.npz", columns), *BEAM, "--s-th", "1e-15", "--kd", "0.3", "--wander", "0")
    assert "quieter than the model" in result["warnings"][-1]


def test_drive_in_the_wrong_unit_is_reported(analyze, save, columns):
    result = analyze(save("trace.npz", columns | {"drive_hz": 1e4}), *BEAM, *NOISE)
    assert any("far from the resonance" in warning for warning in result["warnings"])


def test_noise_of_a_recording_can_be_learnt_afresh(tmp_path):
    path = record(tmp_path / "run.h5")
    outcome = analyse(open_file(path, Options(modes=[{"kd": None, "s_th_per_hz": None}])))
    assert 0 < abs(outcome.settings.modes[0].kd - 0.3) < 0.05
    assert len(outcome.events) == len(SHIFTS_HZ)


def test_recording_gives_its_live_events_unless_options_override(nemscope, analyze, tmp_path):
    path = tmp_path / "run.h5"
    save_settings(beam(landings_per_s=15), tmp_path / "rig.toml")
    _, live = nemscope("run", "--config", tmp_path / "rig.toml", "--seconds", "1", "--out", path, "--json")
    original = path.read_bytes()
    replayed = analyze(path)
    assert live["events"]
    assert all(replayed[key] == live[key] for key in ("events", "samples", "lost_samples", "duration_s"))
    assert analyze(path, "--threshold", "1e12")["events"] == []
    assert path.read_bytes() == original


@pytest.mark.parametrize("name", ["estimates.csv", "estimates.npz"])
def test_estimates_have_a_row_for_each_sample_and_use_no_later_one(analyze, save, columns, tmp_path, name):
    holed = columns | {"x": np.where(np.arange(20_000) == 9000, np.nan, columns["x"])}
    stated = (*BEAM, *NOISE, "--phase0", "28.648", "--amplitude", "1e-3", "--overwrite")

    def estimates(samples):
        path = save("trace.npz", {key: values[:samples] for key, values in holed.items()})
        analyze(path, *stated, "--estimates", tmp_path / name)
        if name.endswith(".csv"):
            return np.genfromtxt(tmp_path / name, delimiter=",", names=True)
        with np.load(tmp_path / name) as archive:
            return dict(archive)

    whole, start = estimates(20_000), estimates(12_510)
    np.testing.assert_allclose(whole["time_s"], columns["time_s"])
    assert abs(whole["frequency_hz"][-1] - (1e7 - 80)) < 4 * whole["sigma_hz"][-1] < 2
    assert np.array_equal(start["frequency_hz"], whole["frequency_hz"][:12_510], equal_nan=True)
    assert {path.name for path in tmp_path.iterdir()} == {"trace.npz", name}


def test_many_files_give_one_table_past_a_bad_one(nemscope, save, columns, tmp_path):
    save("a.csv", columns)
    (tmp_path / "b.csv").write_text("not data\n", encoding="utf-8")
    save("c.csv", columns)
    status, result = nemscope(
        *("analyze", tmp_path / "*.csv", *BEAM, "--json", "--spectrum-csv", tmp_path / "spectrum.csv"),
        *("--geometry", "string", "--device-mass-kg", "1e-15", "--position", "0.5"),
    )
    assert (status, result["samples"]) == (2, 40_000)
    assert [event["file"] for event in result["events"]] == ["a.csv", "a.csv", "c.csv", "c.csv"]
    assert [bool(entry["error"]) for entry in result["files"]] == [False, True, False]
    assert (tmp_path / "spectrum.csv").stat().st_size > 1000


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((), "--f0 and --q"),
        (("--f0", "10MHz", "--q", "1e4"), "--f0 cannot be '10MHz'"),
        (("--f0", "1e7", "--q", "-5"), "--q cannot be -5"),
        (("--f0", "nan", "--q", "5"), "--f0 cannot be nan"),
        (("--f0", "1e7", "--q", "1e4,2e4"), "--f0 has 1"),
        (("--f0", "1e7,2e7", "--q", "1e4,1e4"), "file has 1 mode"),
        (("--f0", "1e7", "--q", "1e4", "--tc", "1e-5"), "--order"),
        (("--f0", "1e7", "--q", "1e4", "--order", "3"), "--tc"),
        ((*BEAM, "--model", "best"), "model cannot be 'best'"),
        ((*BEAM, "--rate", "0"), "--rate cannot be 0"),
        ((*BEAM, "--estimates", "out.xlsx"), ".csv or .npz"),
        ((*BEAM, "--save", __file__), "already exists"),
        ((*BEAM, "--estimates", "trace.npz", "--overwrite"), "named twice"),
        ((*BEAM, "--save", "trace.npz", "--overwrite"), "named twice"),
        ((*BEAM, "--save", "a.html", "--report", "a.html"), "named twice"),
        ((*BEAM, "--report", "day.pdf"), "end day.pdf in .html"),
        ((*BEAM, "--report", "nowhere/day.html"), "a folder that exists"),
    ],
)
def test_mistake_gets_one_message_and_status_2(nemscope, save, columns, monkeypatch, words, cause):
    monkeypatch.chdir(save("trace.npz", columns).parent)
    status, printed = nemscope("analyze", "trace.npz", *words)
    assert (status, printed.count("\n")) == (2, 1)
    assert cause in printed
