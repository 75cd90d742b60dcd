"""The paper's formulas for the rms error of each tracking scheme, a time `elapsed_s` after a jump."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from akfcore.errors import InputError
from akfcore.mode import Mode

Array = NDArray[np.float64]


def first_order_error_hz(mode: Mode, elapsed_s: ArrayLike, jump_hz: float, response_s: float) -> Array:
    """FF, FLL and SSO: a bias that decays with `response_s`, and the noise of that fixed bandwidth."""
    bias_hz = jump_hz * np.exp(-np.asarray(elapsed_s) / response_s)
    return np.sqrt(bias_hz**2 + sum(_densities(mode)) / (2 * response_s))


def inversion_error_hz(mode: Mode, elapsed_s: ArrayLike) -> Array:
    """FF divided by its step response: no bias, but its noise is divided too."""
    noise_hz = first_order_error_hz(mode, elapsed_s, 0.0, mode.tau_s)
    return noise_hz / -np.expm1(-np.asarray(elapsed_s) / mode.tau_s)


def closed_form_error_hz(mode: Mode, elapsed_s: ArrayLike, sample_rate_hz: float) -> Array:
    """The paper's approximation for the AKF."""
    thermal, detection = _densities(mode)
    elapsed_s = np.asarray(elapsed_s, np.float64)
    z = thermal * elapsed_s + 4 * mode.noise_bandwidth_hz(sample_rate_hz) * detection * mode.tau_s**2
    return np.sqrt((z + np.sqrt(thermal * elapsed_s * z)) / 2) / elapsed_s


def recursion_error_hz(mode: Mode, elapsed_s: ArrayLike, sample_rate_hz: float) -> Array:
    """The AKF's own variance, 1/a, for a known onset, a known earlier resonance and a settled gain."""
    thermal, detection = _densities(mode)
    step = 1 / (sample_rate_hz * mode.tau_s)
    # The paper's Euler step is wrong unless samples are much closer than τ.
    keep = 1 - step if step < 0.1 else math.exp(-step)
    process = thermal / mode.tau_s * (step if step < 0.1 else (1 - keep**2) / 2)
    # Samples faster than the demodulator are not independent, and must not count as more.
    reading = detection * max(mode.noise_bandwidth_hz(sample_rate_hz), sample_rate_hz)
    half = (process - reading * (1 - keep**2)) / 2
    innovation = reading + half + math.sqrt(half**2 + process * reading)
    fade = keep * reading / innovation
    # The jump's signature in the innovations is final·(1 − fade^k); a is its sum of squares.
    final, samples = (1 - keep) / (1 - fade), np.asarray(elapsed_s, np.float64) * sample_rate_hz
    once, twice = (ratio * (1 - ratio**samples) / (1 - ratio) for ratio in (fade, fade**2))
    return np.sqrt(innovation / (final**2 * (samples - 2 * once + twice)))


def _densities(mode: Mode) -> tuple[float, float]:
    """Thermomechanical and detection noise, in Hz²/Hz."""
    if mode.s_th_per_hz is None or mode.kd is None:
        raise InputError("The formulas need the noise: set s_th_per_hz and kd, or learn them from data.")
    thermal = mode.s_th_per_hz * mode.f0_hz**2
    return thermal, thermal * mode.kd**2
