"""Resonance parameters from a frequency sweep."""

from akfcore.sweep._fit import fit_sweep
from akfcore.sweep._result import SweepFit

__all__ = ["SweepFit", "fit_sweep"]
