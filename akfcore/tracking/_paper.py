"""The published method: a two-state filter, a sliding window of onsets, and a reset at each event."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.results import Event
from akfcore.tracking import _paper_kernel as at
from akfcore.tracking._health import Health
from akfcore.tracking._layout import NO_INFORMATION
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._model import LogNoise, known_noise
from akfcore.tracking._samples import Intake, Samples
from akfcore.tracking._simd import WIDTH, aligned_zeros
from akfcore.tracking._threshold import choose_threshold

Array = NDArray[np.float64]

_WINDOW, _MAX_WINDOW = 64, 2**14


class TwoState(NamedTuple):
    """One mode over one sample: F = [[1, 0], [1 − keep, keep]], Q = diag(0, q), R = r, in Hz²."""

    keep: float
    q_hz2: float
    r_hz2: float
    hz_per_rad: float

    @classmethod
    def of_mode(cls, mode: Mode, interval_s: float) -> "TwoState":
        s_th_per_hz, kd, _ = known_noise(mode)
        density = s_th_per_hz * mode.f0_hz**2
        # Exact, since the paper's Euler step is unstable for samples more than 2τ apart.
        keep = math.exp(-interval_s / mode.tau_s)
        q_hz2 = density * (1 - keep**2) / (2 * mode.tau_s)
        # Samples faster than the filter's bandwidth are not independent, and must not count as more.
        r_hz2 = density * kd**2 * max(mode.noise_bandwidth_hz(1 / interval_s), 1 / interval_s)
        return cls(keep, q_hz2, max(r_hz2, 1e-6 * q_hz2), mode.linewidth_hz / 2)

    @classmethod
    def of_log(cls, noise: LogNoise, interval_s: float) -> "TwoState":
        variance_hz2 = noise.white_hz2 + noise.phase_hz2 + sum(part[2] for part in noise.filtered)
        return cls(0.0, 0.0, variance_hz2 + noise.wander_hz2_per_s * interval_s, 0.0)

    @property
    def rise(self) -> float:
        """Samples until a jump shows fully in the innovations."""
        return math.sqrt(self.r_hz2 / (self.q_hz2 + self.r_hz2 * (1 - self.keep) ** 2)) * self.keep


class PaperTracker:
    def __init__(
        self, models: Sequence[TwoState], interval_s: float, detector: Detector, ledger: Ledger
    ) -> None:
        if detector.event_decay_s is not None:
            raise InputError(
                "The paper model knows only permanent jumps: clear the event decay, or use lockin."
            )
        length = _WINDOW if detector.look_back_s is None else max(round(detector.look_back_s / interval_s), 8)
        if length > _MAX_WINDOW:
            raise InputError(
                "The paper model tests every onset, so it looks back "
                f"{0.99 * _MAX_WINDOW * interval_s:.3g} s at most: shorten the look-back, or use lockin."
            )
        modes, groups = len(models), math.ceil(length / WIDTH)
        self._ledger, self._interval_s = ledger, interval_s
        self._state = np.zeros((modes, at.STATE_SIZE))
        self._window = aligned_zeros(modes, groups, at.PARTS, WIDTH)
        self._sums = aligned_zeros(groups + 4, WIDTH)
        self._onset_s, self._sizes = np.zeros(length), np.zeros((modes, length, 2))
        self._samples = Samples.zeros(modes, 0)
        self._index = 0
        self._confirm_at: int | None = None
        self._latest: Event | None = None
        self._forget_onsets()
        self._configure(models, detector)

    def _configure(self, models: Sequence[TwoState], detector: Detector) -> None:
        self._models = np.array(models)
        self._hz_per_rad = np.array([[model.hz_per_rad] for model in models])
        self._rise = max(model.rise for model in models)
        self.threshold = detector.threshold or choose_threshold(
            detector, 1 / self._interval_s, len(models), len(self._onset_s), self._rise, geometric=False
        )
        self._health = Health(len(models), self._rise + 4)

    @property
    def deciding(self) -> bool:
        return self._confirm_at is not None

    @property
    def information(self) -> Array:
        """The paper's a, for each mode and onset."""
        return self._window[:, :, at.A].reshape(len(self._state), -1)

    def retune(self, models: Sequence[TwoState], detector: Detector, *, noise_changed: bool) -> None:
        if noise_changed:
            self._settle()
            rises = np.array(models)[:, 1:3] / (self._models[:, 1:3] + NO_INFORMATION)
            self._state[:, at.C_CC : at.C_RR + 1] *= rises.max(axis=1, keepdims=True, initial=1)
            self._forget_onsets()
        self._configure(models, detector)

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        length = part.stop - part.start
        if length != len(self._samples.time_s):
            self._samples = Samples.zeros(block.modes, length)
        intake.write(block, part, self._samples, 0)
        time_s, reading_hz, imag, drive_hz, quality = self._samples
        if block.kind != "frequency":
            np.arctan2(imag, reading_hz, out=reading_hz)
            reading_hz *= self._hz_per_rad
        innovations, weights = np.empty((2, *imag.shape))
        done = 0
        while done < length:
            stop = length if self._confirm_at is None else min(length, done + self._confirm_at - self._index)
            crossing = at.advance(
                self._models,
                self._state,
                self._window,
                self._sums,
                at.UNITS,
                self._onset_s,
                self._sizes,
                self._interval_s,
                self._index,
                time_s,
                reading_hz,
                drive_hz,
                quality,
                done,
                stop,
                math.inf if self.deciding else self.threshold,
                estimates,
                part.start,
                innovations,
                weights,
            )
            self._index += min(crossing + 1, stop) - done
            done = min(crossing + 1, stop)
            if crossing < stop:
                # At the crossing the onset is poorly known, so wait, while it stays within the window.
                window = len(self._onset_s)
                room = window - 1 - (self._index - 1 - self._likeliest()) % window
                self._confirm_at = self._index + min(window // 8, room // 2)
            if self._confirm_at == self._index:
                self._reset()
        self._health.watch(innovations, weights)

    def report(self) -> None:
        if self._latest and not self.deciding:
            self._latest = self._ledger.revise(self._latest, **self._latest_size())

    def close(self) -> None:
        self._settle()
        if self._latest:
            self._ledger.revise(self._latest, final=True, **self._latest_size())
        self._latest = None

    def warnings(self) -> tuple[str, ...]:
        return self._health.warnings()

    def smallest_jump_hz(self) -> Array:
        """The jump that reaches the threshold within the window, once the gain has settled."""
        modes, length = len(self._models), len(self._onset_s)
        detector = Detector(threshold=self.threshold, look_back_s=length * self._interval_s)
        quiet = PaperTracker([TwoState(*row) for row in self._models], self._interval_s, detector, Ledger())
        samples = min(100 * length, 3 * _MAX_WINDOW)
        block = Block(np.arange(samples) * self._interval_s, np.ones((modes, samples)), kind="frequency")
        quiet.feed(
            Intake(range(modes), "frequency"), block, slice(0, samples), np.empty((2 * modes + 1, samples))
        )
        return np.sqrt(self.threshold / quiet.information.max(axis=1))

    def _likeliest(self) -> int:
        return int(np.sum(self._window[:, :, at.B] ** 2 / self._window[:, :, at.A], axis=0).argmax())

    def _settle(self) -> None:
        if self.deciding:
            self._reset()

    def _reset(self) -> None:
        """Add the likeliest jump to the state, and μμᵀ/a to the covariance."""
        self._confirm_at = None
        state, best = self._state, self._likeliest()
        mu_cause, mu_response, b, a = self._window[:, best // WIDTH, :, best % WIDTH].T
        a = np.maximum(a, 1e-30)
        size_hz, time_s = b / a, float(self._onset_s[best])
        flags = []
        if self._latest:
            if time_s - self._latest.time_s < (2 * self._rise + len(self._onset_s) / 4) * self._interval_s:
                flags.append("overlap")
            self._ledger.revise(self._latest, *flags, final=True, **_size(*self._sizes[:, best].T))
        state[:, at.CAUSE] += mu_cause * size_hz
        state[:, at.RESPONSE] += mu_response * size_hz
        state[:, at.C_CC] += mu_cause**2 / a
        state[:, at.C_CR] += mu_cause * mu_response / a
        state[:, at.C_RR] += mu_response**2 / a
        state[:, at.SIZE], state[:, at.SIZE_VARIANCE] = size_hz, 1 / a
        state[:, at.SIZE_C], state[:, at.SIZE_R] = mu_cause / a, mu_response / a
        self._forget_onsets()
        event = self._ledger.announce(time_s, float(state[0, at.LAST_TIME]))
        before_hz = tuple((state[:, at.LAST_DRIVE] + state[:, at.CAUSE] - size_hz).tolist())
        self._latest = self._ledger.revise(event, *flags, before_hz=before_hz, **self._latest_size())

    def _latest_size(self) -> dict[str, tuple[float, ...]]:
        return _size(self._state[:, at.SIZE], self._state[:, at.SIZE_VARIANCE])

    def _forget_onsets(self) -> None:
        self._window[:] = 0
        self._window[:, :, at.A] = NO_INFORMATION


def _size(shift_hz: Array, variance_hz2: Array) -> dict[str, tuple[float, ...]]:
    return {"shift_hz": tuple(shift_hz.tolist()), "sigma_hz": tuple(np.sqrt(np.abs(variance_hz2)).tolist())}
