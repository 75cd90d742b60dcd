"""Masses, positions and spectra from events."""

from akfcore.mass.calibration import calibrate
from akfcore.mass.device import Device
from akfcore.mass.particle import FLAGS, Particle
from akfcore.mass.peaks import Peak
from akfcore.mass.selection import Selection, event_rows
from akfcore.mass.spectrum import Spectrum
from akfcore.mass.units import DA_PER_UNIT, format_mass, parse_mass
from akfcore.mass.weighing import mass_warnings, weigh, weigh_all

__all__ = [
    "DA_PER_UNIT",
    "FLAGS",
    "Device",
    "Particle",
    "Peak",
    "Selection",
    "Spectrum",
    "calibrate",
    "event_rows",
    "format_mass",
    "mass_warnings",
    "parse_mass",
    "weigh",
    "weigh_all",
]
