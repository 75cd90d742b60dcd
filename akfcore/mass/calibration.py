"""The device's mass, from landings of a species whose mass is known."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from akfcore.errors import InputError
from akfcore.mass.advice import mass_warnings
from akfcore.mass.device import Device
from akfcore.mass.peaks import FEWEST_IN_A_PEAK, Peak
from akfcore.mass.selection import Selection
from akfcore.mass.spectrum import Spectrum
from akfcore.mass.units import check_known_mass, format_mass
from akfcore.mass.weighing import earliest, weigh_all
from akfcore.results import Event

_TRIAL_MASS_KG = 1e-15  # masses are in proportion to it, so any value serves
_UNRELIABLE = frozenset({"desorption", "misfit", "overlap", "near-clamp", "searched"})
_USUAL_UNCERTAINTY = 0.1  # of a device's mass as drawn, where none is stated
_RULED_OUT_CHI2 = 6.0  # odds of 20 to 1
_SAME_PEAK = 0.02  # leaving out the unreliable events moves a peak by less than this share of its mass


@dataclass(frozen=True)
class Calibration:
    """The calibrated `device`, a sentence that says which peak was taken and why, and any doubt of that."""

    device: Device
    choice: str
    warnings: tuple[str, ...] = ()


def calibrate(
    events: Iterable[Event], device: Device, known_mass_da: float, selection: Selection | None = None
) -> Device:
    """The device with the mass, and its uncertainty, that puts the fullest peak at `known_mass_da`.

    Among peaks at least half as full as that, the device's present mass must say which one is meant.
    """
    return find_calibration(events, device, known_mass_da, selection).device


def find_calibration(
    events: Iterable[Event],
    device: Device,
    known_mass_da: float,
    selection: Selection | None = None,
    chosen: Peak | None = None,
) -> Calibration:
    """As `calibrate`, or on the `chosen` peak of the spectrum that the device gives at present."""
    check_known_mass(known_mass_da)
    if device.fingerprint:
        raise InputError("A fingerprint has its own calibration. To change that, learn it again.")
    events = list(events)
    # The mass that is found is the device's at these frequencies, so they are kept with it.
    device = device.starting_from(earliest(events))
    trial = device.replace(mass_kg=device.total_mass_kg or _TRIAL_MASS_KG, mass_uncertainty=0.0)
    particles = weigh_all(events, trial)
    if any("lower-bound" in particle.flags for particle in particles):
        raise InputError("One mode gives only lower bounds. To calibrate, track two or state the position.")
    selection = selection or Selection()
    spectrum = Spectrum(particles, selection.replace(hidden_flags=selection.hidden_flags | _UNRELIABLE))
    if not spectrum.peaks:
        cause = f"Calibration needs a peak of {FEWEST_IN_A_PEAK} particles or more, and there is none."
        remedies = mass_warnings(particles, trial) or ["Record more landings."]
        raise InputError(" ".join([cause, spectrum.describe(), *remedies]))
    scaled = device.total_mass_kg is not None
    peak, reason = (
        _same_peak(spectrum.peaks, chosen) if chosen else _likeliest(spectrum.peaks, known_mass_da, scaled)
    )
    place = f" at {format_mass(peak.centre_da)}" if scaled else ""
    assert trial.mass_kg
    return Calibration(
        device.replace(
            mass_kg=trial.mass_kg * known_mass_da / peak.centre_da,
            mass_uncertainty=peak.centre_sigma_da / peak.centre_da,
        ),
        f"The peak of {peak.count} particles{place} is set to {format_mass(known_mass_da)}. It is {reason}.",
        _doubts(peak, spectrum.peaks, known_mass_da, device) if scaled and not chosen else (),
    )


def _doubts(taken: Peak, peaks: list[Peak], known_mass_da: float, device: Device) -> tuple[str, ...]:
    """Name another peak that the device's stated mass does not rule out as the known species."""
    uncertainty = device.mass_uncertainty or _USUAL_UNCERTAINTY

    def chi2(peak: Peak) -> float:
        return (math.log(peak.centre_da / known_mass_da) / uncertainty) ** 2

    rival = min((peak for peak in peaks if peak is not taken), key=chi2, default=None)
    if rival is None or chi2(rival) - chi2(taken) > _RULED_OUT_CHI2:
        return ()
    error = rival.centre_da / taken.centre_da - 1
    return (
        f"The peak of {rival.count} particles at {format_mass(rival.centre_da)} could be the known species "
        f"too, if the device's mass was known to {100 * uncertainty:.2g}%. Every mass would then read "
        f"{abs(error):.1%} too {'high' if error > 0 else 'low'}. To be sure, calibrate on a stretch with one "
        "species, or click its peak in the window.",
    )


def _same_peak(peaks: list[Peak], chosen: Peak) -> tuple[Peak, str]:
    peak = min(peaks, key=lambda peak: abs(peak.centre_da - chosen.centre_da))
    if abs(peak.centre_da - chosen.centre_da) > max(_SAME_PEAK * chosen.centre_da, chosen.fwhm_da / 2):
        raise InputError(
            f"The peak at {format_mass(chosen.centre_da)} has too few events without a flag to calibrate on. "
            "Record more landings, or choose another peak."
        )
    return peak, "the one that you chose"


def _likeliest(peaks: list[Peak], known_mass_da: float, scaled: bool) -> tuple[Peak, str]:
    fullest = max(peak.count for peak in peaks)
    rivals = [peak for peak in peaks if 2 * peak.count >= fullest]
    if len(rivals) == 1:
        return rivals[0], "the only peak" if len(peaks) == 1 else f"the fullest of {len(peaks)} peaks"
    if not scaled:
        raise InputError(
            f"{len(rivals)} peaks could be the known species. Give the device's mass roughly, "
            "and the peak nearest to the known mass is taken."
        )
    peak = min(rivals, key=lambda peak: abs(math.log(peak.centre_da / known_mass_da)))
    return peak, f"the nearest to that mass among the {len(rivals)} fullest peaks"
