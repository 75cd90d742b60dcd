"""Resonance parameters from a frequency sweep."""

from akfcore.sweep._fit import SweepFit, fit_sweep

__all__ = ["SweepFit", "fit_sweep"]
