"""Reading the resonance from a short stretch of signal, however far it is from the drive.

After a jump by Δ, the envelope is z = c + A·exp((−1/τ + i·2πΔ)·t), with c = 1 / (1 − i·2πτΔ). The beat
gives Δ precisely. Where it is too fast or too brief to be seen, the small signal c gives Δ roughly.
"""

import importlib
import math
from dataclasses import dataclass

import numpy as np
import scipy

from akfcore.mode import Mode
from akfcore.relock._envelope import Complex, Real, Stretch, follow, noise_covariance
from akfcore.relock._watch import FAR_LINEWIDTHS

FEWEST_POINTS = 12
# What a calibration may be off by, as standard errors.
_BACKGROUND_ERROR = 0.005  # of the peak
_GAIN_ERROR = 0.05
_PHASE_ERROR_RAD = math.radians(1.0)
_DAMPING_ERROR = 0.1
_PULL_ERROR = 0.1
_SIGNIFICANT_CHI2 = 50.0  # noise alone gains this at one of some hundred frequencies once in 1e8 tries
_GOOD_MISFIT = 1.5  # chi-square for each degree of freedom
_MOST_UNEXPLAINED = 0.2  # of the signal's rms, where the noise model does not account for the misfit
_ONSET_LEVEL = 0.25  # of the signal: a jump of a linewidth departs by 0.9, and a calibration by far less
_ONSET_SIGMAS, _RISE_SIGMAS = 6.0, 4.0  # of the noise: for a departure, and for each step of its rise


@dataclass(frozen=True)
class Reading:
    """The resonance, from samples that end at `end_s`."""

    frequency_hz: float
    sigma_hz: float
    end_s: float


@dataclass(frozen=True)
class _Fit:
    reading: Reading
    deviance: float  # −2·ln(likelihood), by which rival fits are compared
    misfit: float
    unexplained: float


def load_solvers() -> None:
    """SciPy loads its parts on first use, which would otherwise delay a live run's first reading."""
    for name in ("scipy.linalg", "scipy.optimize"):
        importlib.import_module(name)


def find_onset(mode: Mode, stretch: Stretch, resonance_hz: float) -> float | None:
    """The time of the last sample that still follows this resonance, if the signal clearly leaves it."""
    if len(stretch) < 2:
        return None
    expected, _ = follow(mode, stretch, resonance_hz, complex(stretch.z[0]))
    departure = np.abs(stretch.z - expected)
    noise = math.sqrt(noise_covariance(mode, stretch[:2], 0.0)[0, 0].real)
    size = np.abs(expected).max()
    beyond = departure > _ONSET_LEVEL * size + _ONSET_SIGMAS * noise
    # A signal that vanishes departs by its own size. With noise near that, the crossing would come late.
    if not beyond.any() or _ONSET_SIGMAS * noise > size / 2:
        return None
    foot = int(beyond.argmax()) - 1
    while foot > 0 and departure[foot] > departure[foot - 1] + _RISE_SIGMAS * noise:
        foot -= 1
    return float(stretch.time_s[foot]) + (stretch.group - 1) / 2 / stretch.sample_rate_hz


def read_resonance(mode: Mode, stretch: Stretch) -> Reading | None:
    """None if no resonance explains the signal. If a second landing spoils the end, the start is used."""
    fits = []
    while len(stretch) >= FEWEST_POINTS:
        if fit := _best_fit(mode, stretch):
            if fit.misfit < _GOOD_MISFIT:
                return fit.reading
            fits.append(fit)
        stretch = stretch[: len(stretch) // 2]
    best = min(fits, key=lambda fit: fit.misfit, default=None)
    return best.reading if best and best.unexplained < _MOST_UNEXPLAINED else None


def _best_fit(mode: Mode, stretch: Stretch) -> _Fit | None:
    """The likeliest of the beat, its alias, and the settled signal alone."""
    span_s = stretch.time_s[-1] - stretch.time_s[0]
    rate_hz = 1 / stretch.interval_s
    beat_hz = _strongest_beat_hz(mode, stretch, rate_hz)
    guesses = [(beat_hz, True)]
    settled = complex(stretch.z[len(stretch) // 2 :].mean())
    if abs(settled) > _BACKGROUND_ERROR / 2:
        settled_hz = -(1 / settled).imag * mode.linewidth_hz / 2 - mode.pull_hz * (abs(settled) ** 2 - 1)
        if turns := round((settled_hz - beat_hz) / rate_hz):
            guesses.append((beat_hz + turns * rate_hz, True))
        if abs(settled_hz - beat_hz) * span_s > 1 / 4:
            guesses.append((settled_hz, abs(settled_hz) < FAR_LINEWIDTHS * mode.linewidth_hz))
    fits = [_Problem(mode, stretch, guess_hz, rings).solve() for guess_hz, rings in guesses]
    return min(filter(None, fits), key=lambda fit: fit.deviance, default=None)


def _filter_transients(mode: Mode, time_s: Real) -> Real:
    """Columns that span whatever the RC stages still hold of the time before the stretch."""
    if not mode.order:
        return np.empty((time_s.size, 0))
    age = (time_s - time_s[0])[:, None] / mode.tc_s
    return np.asarray(scipy.linalg.orth(age ** np.arange(mode.order) * np.exp(-age)))


def _strongest_beat_hz(mode: Mode, stretch: Stretch, rate_hz: float) -> float:
    """The peak of a periodogram whose waves decay as the resonator does."""
    elapsed_s = stretch.time_s - stretch.time_s[0]
    others = scipy.linalg.orth(np.c_[_filter_transients(mode, stretch.time_s), np.ones(len(stretch))])
    beats_hz = np.fft.fftfreq(4 * len(stretch), 1 / rate_hz)
    waves = np.exp(np.outer(elapsed_s, -1 / mode.tau_s + 1j * math.tau * beats_hz))
    waves -= others @ (others.T @ waves)
    power = np.abs(stretch.z.conj() @ waves) ** 2 / (np.sum(waves.real**2 + waves.imag**2, axis=0) + 1e-300)
    return float(beats_hz[power.argmax()])


class _Problem:
    """Generalised least squares for the detuning, near one guess of it.

    The beat's amplitude and the filter's transient are free, so neither the onset nor the filter's response
    at the beat has to be known. Without `rings`, the resonator is taken to have settled.
    """

    def __init__(self, mode: Mode, stretch: Stretch, guess_hz: float, rings: bool) -> None:
        self._mode, self._stretch, self._guess_hz, self._rings = mode, stretch, guess_hz, rings
        self._drive_hz = float(stretch.drive_hz[-1])
        lower = scipy.linalg.cholesky(noise_covariance(mode, stretch, guess_hz), lower=True)
        self._whitener = scipy.linalg.solve_triangular(lower, np.eye(len(stretch)), lower=True)
        self._log_determinant = 4 * float(np.log(np.diag(lower).real).sum())
        self._transients = _filter_transients(mode, stretch.time_s)
        self._settled = 1 / complex(1, -2 * guess_hz / mode.linewidth_hz)
        # Errors of the calibration cancel against the resonance before, as far as the signal is the same.
        offset_error = math.hypot(_BACKGROUND_ERROR, mode.q_uncertainty * abs(self._settled))
        self._offset_error = offset_error * abs(self._settled - 1)

    def solve(self) -> _Fit | None:
        mode, stretch = self._mode, self._stretch
        # Most guesses are hopeless from the start, and refining them would take most of the time.
        if (
            self._rival_chi2(self._guess_hz) - np.sum(self._residuals(np.zeros(2)) ** 2)
            < _SIGNIFICANT_CHI2 / 2
        ):
            return None
        result = scipy.optimize.least_squares(
            self._residuals, [0.0, 0.0], method="lm", xtol=1e-7, ftol=1e-4, max_nfev=40
        )
        detuning_hz = self._guess_hz + result.x[0] * mode.linewidth_hz
        chi2 = 2 * result.cost
        misfit = chi2 / (2 * len(stretch) - 2 * self._transients.shape[1] - 3)
        information = result.jac.T @ result.jac
        own_information = information[0, 0] - information[0, 1] ** 2 / information[1, 1]
        sigma_hz = mode.linewidth_hz * math.sqrt(max(misfit, 1) / max(own_information, 1e-300))
        if self._rival_chi2(detuning_hz) - chi2 < _SIGNIFICANT_CHI2 * max(misfit, 1):
            return None
        if not sigma_hz < max(abs(detuning_hz), mode.linewidth_hz):
            return None
        sigma_hz = math.hypot(
            sigma_hz, self._calibration_error_hz(detuning_hz), self._filter_error_hz(detuning_hz)
        )
        reading = Reading(self._drive_hz + detuning_hz, sigma_hz, float(stretch.time_s[-1]))
        whitened = result.fun[: len(stretch)] + 1j * result.fun[len(stretch) : 2 * len(stretch)]
        left = np.linalg.norm(scipy.linalg.solve_triangular(self._whitener, whitened, lower=True))
        return _Fit(reading, chi2 + self._log_determinant, misfit, float(left / np.linalg.norm(stretch.z)))

    def _calibration_error_hz(self, detuning_hz: float) -> float:
        """Against the resonance before, which was known from a settled signal near the peak.

        A phase that is off by ε moves a reading by ε·Re(1/z) half linewidths. Re(1/z) is 1 for any settled
        signal, so that error cancels. In a beat it averages to 0, and the error of the earlier value remains.
        """
        mode = self._mode
        z, _ = self._model(detuning_hz, 1.0)
        power = np.abs(z) ** 2
        phase_hz = _PHASE_ERROR_RAD * mode.linewidth_hz / 2 * (z.real.sum() / power.sum() - 1)
        return math.hypot(phase_hz, _PULL_ERROR * mode.pull_hz * np.abs(power - 1).mean())

    def _filter_error_hz(self, detuning_hz: float) -> float:
        """A drive that keeps moving, as under a PLL, makes the resonator ring.

        Where the filter cuts that ringing, the samples are too coarse to model what is left of it, and the
        fit can err by as much as the drive has moved.
        """
        mode = self._mode
        gain = math.hypot(1, math.tau * detuning_hz * mode.tc_s) ** -mode.order
        return float(np.ptp(self._stretch.drive_hz)) * (1 - gain)

    def _model(self, detuning_hz: float, damping: float) -> tuple[Complex, Complex]:
        """The envelope, and its free ring-down."""
        mode, stretch, resonance_hz = self._mode, self._stretch, self._drive_hz + detuning_hz
        if self._rings:
            return follow(mode, stretch, resonance_hz, complex(stretch.z[0]), damping)
        # The amplitude is far too small to pull.
        z = 1 / (1 - 2j * (resonance_hz - mode.pull_hz - stretch.drive_hz) / mode.linewidth_hz)
        return z, np.zeros_like(z)

    def _residuals(self, values: Real) -> Real:
        """For a detuning and a damping, with all the linear terms at their best. Priors come last."""
        offset_linewidths, damping_sigmas = values
        detuning_hz = self._guess_hz + offset_linewidths * self._mode.linewidth_hz
        z, ringing = self._model(detuning_hz, math.exp(_DAMPING_ERROR * min(max(damping_sigmas, -30), 30)))
        free = np.c_[self._transients, ringing] if self._rings else self._transients
        offset = np.full(z.size, self._offset_error)
        # The gain scales only what the drive has built up since the start.
        gain = _GAIN_ERROR * (z - z[0] * ringing)
        whitened = self._whitener @ np.c_[self._stretch.z - z, offset, 1j * offset, gain, free, 1j * free]
        rows = np.vstack([whitened.real, whitened.imag, np.eye(3, whitened.shape[1], 1)])
        best = np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=None)[0]
        return np.append(rows[:, 0] - rows[:, 1:] @ best, damping_sigmas)

    def _rival_chi2(self, detuning_hz: float) -> float:
        """Noise must pass neither for a weak signal nor, far from the drive, for a weak beat."""
        columns = self._transients
        if self._rings and abs(detuning_hz) > FAR_LINEWIDTHS * self._mode.linewidth_hz:
            columns = np.c_[columns, np.ones(len(self._stretch))]
        design, signal = self._whitener @ columns, self._whitener @ self._stretch.z
        return float(np.linalg.norm(signal - design @ np.linalg.lstsq(design, signal, rcond=None)[0]) ** 2)
