import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from akfcore.errors import InputError
from akfcore.mass import Device, Selection, Spectrum, calibrate, event_rows, weigh, weigh_all
from akfcore.mass.calibration import find_calibration
from tests.mass.events import BEAM, GROEL_DA, exact, landings, particles

UNWEIGHED = Device(geometry="clamped-beam")


def test_the_density_is_the_sum_of_the_particles_densities():
    weighed = particles(60, zone=(0.1, 0.9))
    mass_da, density = Spectrum(weighed).density()
    share, mean, sigma = np.concatenate([particle.components for particle in weighed]).T
    direct = (share * norm.pdf(mass_da[:, None], mean, sigma)).sum(axis=1)
    assert density == pytest.approx(direct, abs=0.01 * direct.max())


@pytest.mark.parametrize("sigmas", [10, 1e6])
def test_each_particle_adds_an_area_of_one(sigmas):
    mass_da, density = Spectrum(particles(100, masses_da=(8e5, 12e5), sigmas=sigmas)).density((0, 4e6))
    assert np.trapezoid(density, mass_da) == pytest.approx(100, rel=0.01)


def test_an_ambiguous_particle_shows_both_of_its_masses():
    device = BEAM.replace(geometry="cantilever")
    _, density = Spectrum([weigh(exact(0.85, device=device, sigmas=200), device)]).density((5e5, 2e6))
    assert np.count_nonzero(np.diff(density > 0.05 * density.max())) == 4


def test_the_histogram_counts_every_particle_in_round_bins():
    edges_da, counts = Spectrum(particles(300)).histogram()
    assert counts.sum() == 300
    assert np.diff(edges_da) == pytest.approx(5000)


def test_peaks_have_centre_width_and_count():
    events, truth = landings(400, masses_da=(8e5, 8.4e5, 16e5))
    spectrum = Spectrum(weigh_all(events, BEAM))
    for peak, true_da in zip(spectrum.peaks, (8e5, 8.4e5, 16e5), strict=True):
        members = spectrum.masses_da[[landing.mass_da == true_da for landing in truth]]
        assert abs(peak.centre_da - true_da) < 3 * peak.centre_sigma_da < 0.003 * true_da
        assert peak.count == pytest.approx(members.size, rel=0.05)
        assert peak.fwhm_da == pytest.approx(2.355 * members.std(), rel=0.25)


def test_a_broad_species_is_one_peak_however_sharp_each_particle():
    masses_da = np.random.default_rng(1).normal(8e5, 8e4, 3000)
    (peak,) = Spectrum(particles(600, masses_da=masses_da, sigmas=1000)).peaks
    assert peak.fwhm_da == pytest.approx(2.355 * 8e4, rel=0.1)


def test_a_sharp_peak_is_found_on_a_fuller_background():
    background_da = np.random.default_rng(1).uniform(3e5, 25e5, 300)
    peaks = Spectrum(particles(500, masses_da=[*background_da, *[GROEL_DA] * 200])).peaks
    assert any(peak.centre_da == pytest.approx(GROEL_DA, rel=0.003) and peak.count > 150 for peak in peaks)


def test_a_few_particles_make_no_peak():
    assert Spectrum(particles(3) + particles(3, masses_da=(12e5,))).peaks == []


def test_the_devices_uncertainty_moves_peaks_and_does_not_widen_them():
    sure, unsure = (Spectrum(particles(200, device=BEAM.replace(mass_uncertainty=u))) for u in (0, 0.1))
    assert unsure.density()[1] == pytest.approx(sure.density()[1])
    assert unsure.peaks[0].centre_sigma_da == pytest.approx(0.1 * GROEL_DA, rel=0.01)


def test_a_wild_mass_from_near_a_clamp_is_counted_but_does_not_set_the_scale():
    wild = weigh(exact(0.04, masses_da=(1e8,)), BEAM)
    spectrum = Spectrum([*particles(50), wild])
    assert spectrum.range_da[1] < 1e6
    assert spectrum.describe() == "51 of 51 events, 1 of them off the scale."


def test_filters_account_for_every_event():
    positions = (0.4, 0.4, 0.3, 0.4, 0.4, 0.4)
    events = [replace(exact(position), id=index) for index, position in enumerate(positions)]
    events[3] = replace(events[3], flags=("overlap",))
    events[4] = replace(events[4], sigma_hz=tuple(10 * sigma for sigma in events[4].sigma_hz))
    events[5] = replace(events[5], before_hz=(0.0, 0.0))
    selection = Selection(position_min=0.35, max_uncertainty=0.02, hidden_flags={"overlap"}, excluded={1})
    weighed = weigh_all(events, BEAM)
    reasons = ["", "excluded", "position", "overlap", "uncertainty", "no mass"]
    assert [row["left_out"] for row in event_rows(weighed, selection)] == reasons
    assert Spectrum(weighed, selection).particles == weighed[:1]
    assert list(Spectrum(weighed, selection).left_out) == reasons[1:]


@pytest.mark.parametrize(
    "values", [{"hidden_flags": {"overlaps"}}, {"position_min": 0.4, "position_max": 0.3}]
)
def test_an_impossible_selection_is_refused(values):
    with pytest.raises(InputError):
        Selection(**values)


def test_an_empty_spectrum_is_flat():
    spectrum = Spectrum([])
    assert not spectrum.density()[1].any()
    assert not spectrum.histogram()[1].any()
    assert spectrum.peaks == []


def test_calibration_finds_the_devices_mass_despite_dimers():
    events, _ = landings(300, masses_da=(*[GROEL_DA] * 4, 2 * GROEL_DA))
    device = calibrate(events, UNWEIGHED, GROEL_DA)
    assert abs(device.mass_kg / 1e-16 - 1) < 3 * device.mass_uncertainty < 0.002


def test_calibration_needs_a_rough_mass_to_choose_between_equal_peaks():
    events, _ = landings(200, masses_da=(GROEL_DA, 2 * GROEL_DA))
    with pytest.raises(InputError, match="2 peaks could be"):
        calibrate(events, UNWEIGHED, GROEL_DA)
    assert calibrate(events, BEAM.replace(mass_kg=1.2e-16), GROEL_DA).mass_kg / 1e-16 == pytest.approx(
        1, 2e-3
    )


@pytest.mark.parametrize(
    ("masses_kda", "uncertainty", "doubt"),
    [
        ((800, 900), 0.0, "12.5% too high"),
        ((800, 900), 0.02, None),
        ((800, 1600), 0.0, None),
        ((800, 1300, 1300, 1300), 0.0, "38.5% too low"),
    ],
)
def test_calibration_names_another_peak_that_the_rough_mass_allows(masses_kda, uncertainty, doubt):
    events, _ = landings(200, masses_da=[1e3 * mass for mass in masses_kda])
    warnings = find_calibration(events, BEAM.replace(mass_uncertainty=uncertainty), 800e3).warnings
    assert len(warnings) == bool(doubt)
    if doubt:
        size, direction = re.search(r"([\d.]+)% too (\w+)", warnings[0]).groups()
        assert (float(size), direction) == (pytest.approx(float(doubt[:4]), abs=1), doubt.split()[-1])


@pytest.mark.parametrize(
    ("options", "device", "known_da", "cause"),
    [
        ({"count": 3}, UNWEIGHED, GROEL_DA, "Record more landings"),
        ({"count": 30, "modes": 1}, UNWEIGHED, GROEL_DA, "lower bounds"),
        ({"count": 30}, Device(), GROEL_DA, "geometry"),
        ({"count": 30}, UNWEIGHED, math.nan, "above zero"),
    ],
)
def test_calibration_says_why_it_cannot(options, device, known_da, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(landings(**options)[0], device, known_da)
