"""Whether a lock-in's calibration holds: Q and the pull by the drive's moves, and the resonance curve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from akfcore.tracking.estimator import Estimator
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.model.channel import LockInChannel
from akfcore.tracking.model.layout import PULL_ERROR, Q_ERROR, Array

_ERRORS = [Q_ERROR, PULL_ERROR]
# Once in doubt, Q may be off by this share, and the pull by this many linewidths.
_Q_DOUBT, _PULL_DOUBT = 0.1, 0.25
# The χ² of the two errors together at which the doubt is upheld, and of one at which it is named.
_EVIDENCE, _NAMED = 30.0, 9.0
# Two tries agree if they differ by less than this share.
_ALIKE = 0.3
# Beyond these, the moves have met something else than an error of the calibration.
_MOST_Q_ERROR, _MOST_PULL_ERROR = 0.3, 1.0
# Less than these is not worth a warning: a share of Q, and linewidths.
_LEAST_Q_ERROR, _LEAST_PULL_ERROR = 0.02, 0.01
# How far the signal may be off the resonance curve. One sample in so many, of one period in so many, is
# checked.
_OFF_CURVE, _CURVE_STRIDE, _CURVE_ONE_IN = 0.1, 64, 4


class CalibrationCheck:
    """A wrong Q or pull makes a move of the drive look like a jump.

    So the fit is tried with both set free.
    """

    def __init__(self, modes: int) -> None:
        self._is_free = np.zeros(modes, bool)
        self._periods = 0
        self._scores, self._information = np.zeros((2, modes, 2))  # the smoother's, for the two errors
        self._errors, self._covariances = np.zeros((modes, 2)), np.zeros((modes, 2, 2))
        self._suspected = np.zeros((modes, 2))  # the change of the errors that the last try found
        self._off_curve = np.zeros(modes, bool)

    def review(self, estimator: Estimator, *, closing: bool) -> None:
        if closing or not self._periods % _CURVE_ONE_IN:
            self._check_curve(estimator)
        self._periods += 1
        trace, count = estimator.space.trace, estimator.clock["cells"]
        moves = trace.cells["start"][:count][trace.steps["q_coupling"][:count].any(axis=1)]
        if len(moves):
            scores, information = errors_of(estimator.space.adjoint)
            # Each period is in two fits.
            self._scores += scores / 2
            self._information += np.abs(np.diagonal(information, axis1=1, axis2=2)) / 2
            is_hinted = np.any(self._scores**2 > _EVIDENCE * self._information + 1e-200, axis=1)
            if is_hinted.any() or _shock_follows(moves, estimator):
                self._try_free(estimator, is_hinted)
        self._errors, self._covariances = errors_of(estimator.space.belief)

    def _try_free(self, estimator: Estimator, is_hinted: np.ndarray) -> None:
        space, channels = estimator.space, _channels(estimator)
        before, clock, shocks = space.anchor.copy(), space.clock.copy(), estimator.shocks.copy()
        linewidths_hz = np.array([channel.mode.linewidth_hz for channel in channels])

        def fit_with(free: np.ndarray) -> None:
            space.clock[:], space.shocks[: len(shocks)], space.anchor[:] = clock, shocks, before
            set_free(space.anchor, free, channels)
            estimator.fit()

        def chi_squared(changes: Array) -> Array:
            result: Array = np.einsum("mi,mij,mj->m", changes, np.linalg.pinv(covariances, 1e-30), changes)
            return result

        fit_with(np.ones(len(channels), bool))
        # Wild readings can overflow a fit that is so free. It then upholds nothing.
        errors, covariances = errors_of(space.belief if np.isfinite(space.belief).all() else 0 * before)
        changes, explained = errors - errors_of(before)[0], len(shocks) - len(estimator.shocks)
        plausible = (np.abs(errors[:, 0]) < _MOST_Q_ERROR) & (
            np.abs(errors[:, 1]) < _MOST_PULL_ERROR * linewidths_hz
        )
        # The doubt must explain something: a misfit, or shocks that are now not needed.
        # One shock may be a landing that met a move. If earlier moves say so, it takes a second like it.
        is_unopposed = np.sum(self._information * changes**2, axis=1) < _EVIDENCE
        is_repeated = chi_squared(changes - self._suspected) < _ALIKE**2 * chi_squared(changes)
        explains = is_hinted | (explained > 1) | ((explained == 1) & (is_unopposed | is_repeated))
        upheld, self._suspected = (chi_squared(changes) > _EVIDENCE) & plausible & explains, changes
        self._scores[is_hinted] = self._information[is_hinted] = 0
        if not upheld.all():
            fit_with(upheld)
        self._is_free |= upheld

    def _check_curve(self, estimator: Estimator) -> None:
        """At any steady detuning x in half-linewidths, |z|² = 1 / (1 + x²)."""
        clock, series = estimator.clock, estimator.space.series
        for mode, channel in enumerate(_channels(estimator)):
            # The resonator may ring for a while after a start.
            start = max(clock["boundary"], math.ceil(5 * channel.tau))
            slots = np.arange(start, clock["cursor"], _CURVE_STRIDE) % len(series.time_s)
            scales = series.details["scale"][mode, slots].astype(float)
            used = series.details["valid"][mode, slots]
            if channel.kind == "iq" and used.sum() * _CURVE_STRIDE > max(5 * channel.tau, 4 * _CURVE_STRIDE):
                detunings_hz = series.readings[mode, slots[used]] + channel.mode.pull_hz * (
                    1 / scales[used] - 1
                )
                expected = 1 + (2 * detunings_hz / channel.mode.linewidth_hz) ** 2
                self._off_curve[mode] = abs(np.median(np.sqrt(scales[used] / expected)) - 1) > _OFF_CURVE

    def causes(self, channels: list[LockInChannel]) -> list[list[str]]:
        """By mode, what is wrong with the calibration."""
        return [self._causes(mode, channel) for mode, channel in enumerate(channels)]

    def _causes(self, mode: int, channel: LockInChannel) -> list[str]:
        causes = []
        if self._off_curve[mode]:
            causes.append(
                "The signal is off the calibrated resonance curve: the amplitude, phase or background "
                "has changed. Sweep and fit again."
            )
        errors, variances = self._errors[mode], np.diagonal(self._covariances[mode])
        least = (
            math.hypot(_LEAST_Q_ERROR, 3 * channel.mode.q_uncertainty),
            _LEAST_PULL_ERROR * channel.mode.linewidth_hz,
        )
        large = self._is_free[mode] & (np.abs(errors) > least)
        # A wrong pull makes Q look far off too, while a wrong Q hardly shows in the pull.
        q_evidence, pull_evidence = large * errors**2 / variances.clip(1e-200)
        if q_evidence > max(pull_evidence, _NAMED) and pull_evidence < _EVIDENCE:
            causes.append(
                f"Q or the amplitude is set too {'high' if errors[0] > 0 else 'low'}, to judge by "
                "the response to drive moves. Sweep and fit again."
            )
        elif pull_evidence > _NAMED:
            causes.append(
                f"The pull is set too {'low' if errors[1] > 0 else 'high'}, to judge by the response to "
                "drive moves: the resonance moves with the amplitude. Sweep and fit again, or lower the "
                "drive."
            )
        elif large.any():
            causes.append("The response to drive moves contradicts Q or the pull. Sweep and fit again.")
        return causes


def set_free(beliefs: Array, which: np.ndarray, channels: Sequence[Any]) -> None:
    linewidths_hz = np.array([channel.mode.linewidth_hz for channel in channels])
    beliefs[:, Q_ERROR, Q_ERROR] += which * _Q_DOUBT**2
    beliefs[:, PULL_ERROR, PULL_ERROR] += which * (_PULL_DOUBT * linewidths_hz) ** 2


def errors_of(beliefs: Array) -> tuple[Array, Array]:
    """By mode, the errors in Q and in the pull, and their covariance."""
    return beliefs[:, beliefs.shape[2] + ws.MEAN][:, _ERRORS], beliefs[:, _ERRORS][:, :, _ERRORS]


def _shock_follows(moves: np.ndarray, estimator: Estimator) -> bool:
    onsets = estimator.shocks["index"][estimator.shocks["index"] >= estimator.clock["boundary"]]
    ages = onsets[:, None] - moves
    return bool(np.any((ages >= -estimator.model.confirm) & (ages < estimator.model.separation)))


def _channels(estimator: Estimator) -> list[LockInChannel]:
    return [channel for channel in estimator.model.channels if isinstance(channel, LockInChannel)]
