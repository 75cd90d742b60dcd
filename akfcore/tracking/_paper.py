"""The published method: a two-state filter, a sliding window of onsets, and a reset at each event.

The states are the resonance and the resonator's response to it, in hertz from the drive.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.results import Event
from akfcore.tracking._bank import plain_arrays
from akfcore.tracking._health import Health
from akfcore.tracking._layout import NO_INFORMATION
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._linearise import REGULAR
from akfcore.tracking._model import LogNoise, known_noise, noise_bandwidth
from akfcore.tracking._simd import WIDTH, aligned_zeros, largest, load, store
from akfcore.tracking._threshold import choose_threshold

Array = NDArray[np.float64]

_WINDOW, _MAX_WINDOW = 64, 2**14
# Columns of a mode's state: means, covariance, and the latest event's size with its own covariances.
CAUSE, RESPONSE, C_CC, C_CR, C_RR, SIZE, SIZE_VARIANCE, SIZE_C, SIZE_R, STARTED, LAST_DRIVE, LAST_TIME = (
    range(12)
)
# For each onset in the window: the two components of its signature μ, and the paper's b and a.
MU_CAUSE, MU_RESPONSE, B, A = range(4)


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
        r_hz2 = density * kd**2 * max(noise_bandwidth(mode, interval_s), 1) / interval_s
        return cls(keep, q_hz2, max(r_hz2, 1e-6 * q_hz2), mode.linewidth_hz / 2)

    @classmethod
    def of_log(cls, noise: LogNoise, interval_s: float) -> "TwoState":
        variance_hz2 = noise.white_hz2 + noise.phase_hz2 + sum(part[2] for part in noise.filtered)
        return cls(0.0, 0.0, variance_hz2 + noise.wander_hz2_per_s * interval_s, 0.0)

    @property
    def rise(self) -> float:
        """Samples until a jump shows fully in the innovations."""
        return math.sqrt(self.r_hz2 / (self.q_hz2 + self.r_hz2 * (1 - self.keep) ** 2)) * self.keep


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def advance(
    models: Array, state: Array, window: Array, onset_s: Array, sizes: Array, sums: Array, interval_s: float, index: int,
    time_s: Array, reading_hz: Array, drive_hz: Array, start: int, stop: int, threshold: float,
    estimates: Array, innovations: Array, weights: Array,
) -> int:  # fmt: skip
    """Filter samples `start` to `stop`, of which the first is the stream's `index`. Stops at a crossing."""
    modes, rows, length = len(models), len(sums), len(onset_s)
    lanes = window.reshape(modes, 4, -1)
    newest = index % length
    for k in range(start, stop):
        onset_s[newest] = state[0, LAST_TIME]
        for mode in range(modes):
            keep, q = models[mode, 0], models[mode, 1]
            elapsed = (time_s[k] - state[mode, LAST_TIME]) / interval_s
            if abs(elapsed - 1) > REGULAR and state[mode, STARTED]:
                q /= 1 - keep**2
                keep **= max(elapsed, 1e-3)
                q *= 1 - keep**2
            move = 1 - keep
            half_step = 0.0
            if math.isfinite(drive_hz[mode, k]):
                half_step = 0.5 * (drive_hz[mode, k] - state[mode, LAST_DRIVE])
                state[mode, LAST_DRIVE] = drive_hz[mode, k]
            state[mode, LAST_TIME] = time_s[k]
            reading = reading_hz[mode, k]
            valid = math.isfinite(reading)
            if not state[mode, STARTED]:
                half_step = 0.0
                if valid:
                    state[mode, CAUSE] = state[mode, RESPONSE] = reading
                    state[mode, C_CC] = state[mode, C_RR] = 1e6 * (models[mode, 2] + q / move**2)
                    state[mode, STARTED] = 1

            cause = state[mode, CAUSE] - half_step
            response = keep * state[mode, RESPONSE] + move * cause
            c_cc = state[mode, C_CC]
            c_cr = move * c_cc + keep * state[mode, C_CR]
            c_rr = move * c_cr + keep * (move * state[mode, C_CR] + keep * state[mode, C_RR]) + q
            weight = 1 / (c_rr + models[mode, 2]) if valid else 0.0
            innovation = reading - response if valid else 0.0
            gain_c, gain_r = c_cr * weight, c_rr * weight
            state[mode, CAUSE] = cause - half_step + gain_c * innovation
            state[mode, RESPONSE] = response + gain_r * innovation
            state[mode, C_CC] = c_cc - gain_c * c_cr
            state[mode, C_CR], state[mode, C_RR] = c_cr * (1 - gain_r), c_rr * (1 - gain_r)

            # Kept for each onset, since the next jump will disturb it before being detected.
            sizes[mode, newest, 0], sizes[mode, newest, 1] = state[mode, SIZE], state[mode, SIZE_VARIANCE]
            shared = move * state[mode, SIZE_C] + keep * state[mode, SIZE_R]
            state[mode, SIZE] += shared * weight * innovation
            state[mode, SIZE_VARIANCE] -= shared * shared * weight
            state[mode, SIZE_C] -= gain_c * shared
            state[mode, SIZE_R] = shared * (1 - gain_r)

            lanes[mode, MU_CAUSE, newest], lanes[mode, MU_RESPONSE, newest] = 1, 0
            lanes[mode, B, newest], lanes[mode, A, newest] = 0, NO_INFORMATION
            for row in range(rows):
                first = mode * 4 * rows + row
                mu_cause = load(window, first + MU_CAUSE * rows)
                seen = move * mu_cause + keep * load(window, first + MU_RESPONSE * rows)
                b = load(window, first + B * rows) + weight * innovation * seen
                a = load(window, first + A * rows) + weight * seen * seen
                store(window, first + MU_CAUSE * rows, mu_cause - gain_c * seen)
                store(window, first + MU_RESPONSE * rows, (1 - gain_r) * seen)
                store(window, first + B * rows, b)
                store(window, first + A * rows, a)
                store(sums, row, b * b / a + load(sums, row) if mode else b * b / a)

            blank = 0.0 if state[mode, STARTED] else math.nan
            estimates[mode, k] = state[mode, LAST_DRIVE] + state[mode, CAUSE] + blank
            estimates[modes + mode, k] = math.sqrt(abs(state[mode, C_CC])) + blank
            innovations[mode, k], weights[mode, k] = innovation, weight
        statistic = 0.0
        for row in range(rows):
            statistic = max(statistic, largest(load(sums, row)))
        estimates[2 * modes, k] = statistic
        newest = newest + 1 if newest + 1 < length else 0
        if statistic > threshold:
            return k
    return stop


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
                f"The paper model tests every onset, so it looks back {0.99 * _MAX_WINDOW * interval_s:.3g} s "
                "at most: shorten the look-back, or use lockin."
            )
        self._ledger, self._interval_s = ledger, interval_s
        self._onset_s = np.zeros(length)
        self._sizes = np.zeros((len(models), length, 2))
        self._sums = aligned_zeros(math.ceil(length / WIDTH), WIDTH)
        self._window = aligned_zeros(len(models) * 4 * len(self._sums), WIDTH)
        self.lanes = self._window.reshape(len(models), 4, -1)
        self.lanes[:, A] = NO_INFORMATION
        self.state = np.zeros((len(models), 12))
        self._index = 0
        self._confirm_at: int | None = None
        self._latest: Event | None = None
        self.retune(models, detector, noise_changed=False)

    def retune(self, models: Sequence[TwoState], detector: Detector, *, noise_changed: bool) -> None:
        if noise_changed:
            self.settle()
            self.state[:, C_CC : C_RR + 1] *= np.maximum(
                np.array(models)[:, 1:3] / (self._models[:, 1:3] + 1e-300), 1
            ).max(axis=1, keepdims=True)
            self._forget_onsets()
        self._models = np.array(models)
        self._rise = max(model.rise for model in models)
        self.threshold = choose_threshold(
            detector, 1 / self._interval_s, len(models), len(self._onset_s), self._rise, geometric=False
        )
        self.health = Health(len(models), self._rise + 4)

    @property
    def deciding(self) -> bool:
        return self._confirm_at is not None

    def feed(self, block: Block) -> Array:
        time_s, signal, drive_hz, overload = plain_arrays(block)
        out = np.empty((2 * block.modes + 1, len(block)))
        hz_per_rad = self._models[:, 3:]
        reading_hz = signal.real.copy()
        if hz_per_rad.any():
            reading_hz = np.arctan2(signal.imag.copy(), reading_hz) * hz_per_rad
        reading_hz[overload] = np.nan
        innovations, weights = np.empty(signal.shape), np.empty(signal.shape)
        done = 0
        while done < len(time_s):
            stop = len(time_s)
            if self._confirm_at is not None:
                stop = min(stop, done + self._confirm_at - self._index)
            crossing = advance(
                self._models, self.state, self._window, self._onset_s, self._sizes, self._sums, self._interval_s, self._index,
                time_s, reading_hz, drive_hz, done, stop, math.inf if self.deciding else self.threshold,
                out, innovations, weights,
            )  # fmt: skip
            self._index += min(crossing + 1, stop) - done
            done = min(crossing + 1, stop)
            if crossing < stop:
                # At the crossing the onset is poorly known, so wait, while it stays within the window.
                age = self._index - 1 - int(self._sums.argmax())
                room = len(self._onset_s) - 1 - age % len(self._onset_s)
                self._confirm_at = self._index + min(len(self._onset_s) // 8, room // 2)
            if self._confirm_at == self._index:
                self._reset()
        self.health.watch(innovations, weights)
        return out

    def report(self) -> None:
        if self._latest and not self.deciding:
            self._latest = self._ledger.revise(self._latest, **self._size())

    def settle(self) -> None:
        if self.deciding:
            self._reset()

    def close(self) -> None:
        self.settle()
        if self._latest:
            self._ledger.revise(self._latest, final=True, **self._size())
        self._latest = None

    def smallest_jump_hz(self) -> Array:
        """The jump that reaches the threshold within the window, once the gain has settled."""
        length = len(self._onset_s)
        detector = Detector(threshold=self.threshold, look_back_s=length * self._interval_s)
        quiet = PaperTracker([TwoState(*row) for row in self._models], self._interval_s, detector, Ledger())
        samples = min(100 * length, 3 * _MAX_WINDOW)
        quiet.feed(Block(np.arange(samples) * self._interval_s, np.ones((len(self._models), samples))))
        return np.sqrt(self.threshold / quiet.lanes[:, A].max(axis=1))

    def _size(self) -> dict[str, tuple[float, ...]]:
        return _size(self.state[:, SIZE], self.state[:, SIZE_VARIANCE])

    def _reset(self) -> None:
        """Add the likeliest jump to the state, and μμᵀ/a to the covariance."""
        self._confirm_at = None
        state, best = self.state, int(self._sums.argmax())
        mu_cause, mu_response, b, a = self.lanes[:, :, best].T
        a = np.maximum(a, 1e-30)
        size = b / a
        time_s = float(self._onset_s[best])
        flags: tuple[str, ...] = ()
        if self._latest:
            if time_s - self._latest.time_s < (2 * self._rise + len(self._onset_s) / 4) * self._interval_s:
                flags = ("overlap",)
            self._ledger.revise(self._latest, *flags, final=True, **_size(*self._sizes[:, best].T))
        state[:, CAUSE] += mu_cause * size
        state[:, RESPONSE] += mu_response * size
        state[:, C_CC] += mu_cause**2 / a
        state[:, C_CR] += mu_cause * mu_response / a
        state[:, C_RR] += mu_response**2 / a
        state[:, SIZE], state[:, SIZE_VARIANCE] = size, 1 / a
        state[:, SIZE_C], state[:, SIZE_R] = mu_cause / a, mu_response / a
        self._forget_onsets()
        self._latest = self._ledger.announce(
            time_s=time_s,
            detected_at_s=float(state[0, LAST_TIME]),
            before_hz=tuple((state[:, LAST_DRIVE] + state[:, CAUSE] - size).tolist()),
            flags=flags,
            **self._size(),
        )

    def _forget_onsets(self) -> None:
        self.lanes[:] = 0
        self.lanes[:, A] = NO_INFORMATION


def _size(shift_hz: Array, variance_hz2: Array) -> dict[str, tuple[float, ...]]:
    return {"shift_hz": tuple(shift_hz.tolist()), "sigma_hz": tuple(np.sqrt(np.abs(variance_hz2)).tolist())}
