"""The published method: a two-state filter, a sliding window of onsets, and a reset at each event."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.results import Event
from akfcore.tracking.compiling.rows import WIDTH, aligned_zeros
from akfcore.tracking.front.intake import Samples
from akfcore.tracking.kalman.workspace import NO_INFORMATION
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model.channel import channel_of
from akfcore.tracking.model.description import LogNoise, Noise
from akfcore.tracking.noise.health import Health, by_mode
from akfcore.tracking.paper import kernel as at
from akfcore.tracking.paper.threshold import choose_threshold

Array = NDArray[np.float64]

_WINDOW, _MAX_WINDOW = 64, 2**14


class TwoState(NamedTuple):
    """One mode over one sample: F = [[1, 0], [1 − keep, keep]], Q = diag(0, q), R = r, in Hz²."""

    keep: float
    q_hz2: float
    r_hz2: float
    hz_per_rad: float

    @classmethod
    def of(cls, mode: "Mode | LogNoise | TwoState", interval_s: float) -> "TwoState":
        if isinstance(mode, TwoState):
            return mode
        return cls.of_mode(mode, interval_s) if isinstance(mode, Mode) else cls.of_log(mode, interval_s)

    @classmethod
    def of_mode(cls, mode: Mode, interval_s: float) -> "TwoState":
        noise = Noise.of_mode(mode)
        # Exact, since the paper's Euler step is unstable for samples more than 2τ apart.
        keep = math.exp(-interval_s / mode.tau_s)
        q_hz2 = noise.white_hz2_s * (1 - keep**2) / (2 * mode.tau_s)
        # Samples faster than the filter's bandwidth are not independent, and must not count as more.
        r_hz2 = noise.detection_hz2_s * max(mode.noise_bandwidth_hz(1 / interval_s), 1 / interval_s)
        return cls(keep, q_hz2, max(r_hz2, 1e-6 * q_hz2), mode.linewidth_hz / 2)

    @classmethod
    def of_log(cls, noise: LogNoise, interval_s: float) -> "TwoState":
        """The paper knows only white noise, so that gets the log's variance over the window."""
        frequencies = np.linspace(0.5 / _WINDOW, 0.5, 1000)
        return cls(
            0.0, 0.0, float(channel_of(noise, interval_s, "frequency").spectrum(frequencies).mean()), 0.0
        )

    @property
    def rise(self) -> float:
        """Samples until a jump shows fully in the innovations."""
        return math.sqrt(self.r_hz2 / (self.q_hz2 + self.r_hz2 * (1 - self.keep) ** 2)) * self.keep


class PaperTracker:
    def __init__(
        self,
        modes: Sequence[Mode | LogNoise | TwoState],
        interval_s: float,
        detector: Detector,
        ledger: Ledger,
    ) -> None:
        models = [TwoState.of(mode, interval_s) for mode in modes]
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
        count, groups = len(models), math.ceil(length / WIDTH)
        self._ledger, self._interval_s = ledger, interval_s
        self._state = np.zeros((count, at.STATE_SIZE))
        self._window = aligned_zeros(count, groups, at.PARTS, WIDTH)
        self._sums = aligned_zeros(groups, WIDTH)
        self._onset_s, self._sizes = np.zeros(length), np.zeros((count, length, 2))
        self._index = 0
        self._confirm_at: int | None = None
        self._latest: Event | None = None
        self._forget_onsets()
        self._configure(models, detector)

    def _configure(self, models: Sequence[TwoState], detector: Detector) -> None:
        self._models, self._detector = models, detector
        self._table = np.array(models)
        self._smallest_jump_hz: tuple[float, ...] = ()
        self._hz_per_rad = np.array([[model.hz_per_rad] for model in models])
        self._rise = max(model.rise for model in models)
        self.threshold = detector.threshold or choose_threshold(
            detector, 1 / self._interval_s, len(models), len(self._onset_s), self._rise
        )
        self._health = Health.for_response(len(models), self._rise + 4)

    @property
    def deciding(self) -> bool:
        return self._confirm_at is not None

    @property
    def information(self) -> Array:
        """The paper's a, for each mode and onset."""
        return self._window[:, :, at.A].reshape(len(self._state), -1)

    def retune(self, modes: Sequence[Mode | LogNoise] | None, detector: Detector) -> None:
        """With `modes`, their noise has changed."""
        models = [TwoState.of(mode, self._interval_s) for mode in modes or self._models]
        if modes:
            self._settle()
            rises = np.array(models)[:, 1:3] / (self._table[:, 1:3] + NO_INFORMATION)
            self._state[:, at.C_CC : at.C_RR + 1] *= rises.max(axis=1, keepdims=True, initial=1)
            self._forget_onsets()
        self._configure(models, detector)

    def feed(self, samples: Samples, estimates: Array, origin: int) -> None:
        self._health.watch(*self._filter(samples, estimates, origin))

    def _filter(self, samples: Samples, estimates: Array, origin: int) -> tuple[Array, Array]:
        """Returns the innovations and their inverse variances."""
        time_s, reading_hz, imag, drive_hz, valid = samples
        length = len(time_s)
        if self._hz_per_rad.any():
            np.arctan2(imag, reading_hz, out=reading_hz)
            reading_hz *= self._hz_per_rad
        innovations, weights = np.empty((2, *imag.shape))
        done = 0
        while done < length:
            stop = length if self._confirm_at is None else min(length, done + self._confirm_at - self._index)
            crossing = at.advance(
                self._table,
                self._state,
                self._window.reshape(-1, WIDTH),
                self._sums,
                at.UNITS,
                self._onset_s,
                self._sizes,
                self._interval_s,
                self._index,
                time_s,
                reading_hz,
                drive_hz,
                valid,
                done,
                stop,
                math.inf if self.deciding else self.threshold,
                estimates,
                origin,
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
        return innovations, weights

    def report(self) -> None:
        if self._latest and not self.deciding:
            self._latest = self._ledger.revise(self._latest, **self._latest_size())

    def close(self) -> None:
        self._settle()
        if self._latest:
            self._ledger.revise(self._latest, final=True, **self._latest_size())
        self._latest = None

    def restarted(self, before_s: float | None) -> "PaperTracker":
        if self._latest and before_s is not None and self._latest.time_s >= before_s:
            self._ledger.withdraw(self._latest.id)
            self._latest = self._confirm_at = None
        self.close()
        return PaperTracker(self._models, self._interval_s, self._detector, self._ledger)

    def notices(self) -> tuple[str, ...]:
        return ()

    def warnings(self) -> tuple[str, ...]:
        return by_mode(self._health.causes())

    def smallest_jump_hz(self) -> tuple[float, ...]:
        """The jump that reaches the threshold within the window, once the gain has settled."""
        if self._smallest_jump_hz:
            return self._smallest_jump_hz
        modes, length = len(self._models), len(self._onset_s)
        # With no noise, the innovations after a unit jump are its signature. So the window can be short.
        in_hz = [model._replace(hz_per_rad=0.0) for model in self._models]
        quiet = PaperTracker(in_hz, self._interval_s, Detector(), Ledger())
        quiet.threshold = math.inf
        samples = Samples.zeros(modes, min(100 * length, 3 * _MAX_WINDOW))
        samples.time_s[:], samples.valid[:] = np.arange(len(samples.time_s)) * self._interval_s, True
        samples.real[:, -length:] = [1 - model.keep ** np.arange(1, length + 1) for model in in_hz]
        innovations, weights = quiet._filter(samples, np.empty((2 * modes + 1, len(samples.time_s))), 0)
        information = np.sum(innovations**2 * weights, axis=1)
        self._smallest_jump_hz = tuple(np.sqrt(self.threshold / information).tolist())
        return self._smallest_jump_hz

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
