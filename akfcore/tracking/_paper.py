"""The published method: a two-state filter, a sliding window of onsets, and a reset at each event.

The states are the resonance and the resonator's response to it, in hertz from the drive.
"""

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
from akfcore.tracking._health import Health
from akfcore.tracking._jit import kernel
from akfcore.tracking._layout import GOOD, NO_INFORMATION
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._linearise import REGULAR
from akfcore.tracking._model import LogNoise, known_noise, noise_bandwidth
from akfcore.tracking._samples import Intake, Samples
from akfcore.tracking._simd import WIDTH, Rows, Value, aligned_zeros, traced
from akfcore.tracking._threshold import choose_threshold

Array = NDArray[np.float64]

_WINDOW, _MAX_WINDOW = 64, 2**14
# Columns of a mode's state: means, covariance, and the latest event's size with its own covariances.
CAUSE, RESPONSE, C_CC, C_CR, C_RR, SIZE, SIZE_VARIANCE, SIZE_C, SIZE_R, STARTED, LAST_DRIVE, LAST_TIME = (
    range(12)
)
# For each onset in the window: the two components of its signature μ, and the paper's b and a.
MU_CAUSE, MU_RESPONSE, B, A = range(4)
# Each row but the last picks one lane.
_UNITS = aligned_zeros(WIDTH + 1, WIDTH)
_UNITS[:WIDTH] = np.eye(WIDTH)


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


@traced()
def _window_step(
    window: Rows, first: Value, rows: Value, sums: Rows, row: Value, keep_sum: Value, units: Rows, renewed: Value,
    keep: Value, gain_c: Value, gain_r: Value, weight: Value, innovation: Value,
) -> Value:  # fmt: skip
    """Advance 16 onsets, of which one may start afresh. Returns their largest statistic."""
    mu_cause, mu_response, b, a = (window.from_row(first).from_row(rows, part) for part in range(4))
    new = units.from_row(renewed)[0]
    old = 1 - new
    cause = mu_cause[0] * old + new
    seen = cause * (1 - keep) + mu_response[0] * old * keep
    projection = b[0] * old + seen * (weight * innovation)
    information = a[0] * old + seen * (seen * weight) + NO_INFORMATION
    total = sums.from_row(row)[0] * keep_sum + projection * projection * information.reciprocal()
    mu_cause[0], mu_response[0] = cause - seen * gain_c, seen * (1 - gain_r)
    b[0], a[0], sums.from_row(row)[0] = projection, information, total
    return total.largest()


@kernel
def advance(
    models: Array, state: Array, window: Array, onset_s: Array, sizes: Array, sums: Array, units: Array, interval_s: float, index: int,
    time_s: Array, reading_hz: Array, drive_hz: Array, quality: NDArray[np.uint8], start: int, stop: int, threshold: float,
    estimates: Array, origin: int, innovations: Array, weights: Array,
) -> int:  # fmt: skip
    """Filter samples `start` to `stop`, of which the first is the stream's `index`. Stops at a crossing."""
    modes, rows, length = len(models), len(sums), len(onset_s)
    newest = index % length
    for k in range(max(start, 0), stop):
        onset_s[newest] = state[0, LAST_TIME]
        for mode in range(modes):
            mine = state[mode]
            keep, q = models[mode, 0], models[mode, 1]
            elapsed = (time_s[k] - mine[LAST_TIME]) / interval_s
            if abs(elapsed - 1) > REGULAR and mine[STARTED]:
                q /= 1 - keep**2
                keep **= max(elapsed, 1e-3)
                q *= 1 - keep**2
            move = 1 - keep
            half_step = 0.5 * (drive_hz[mode, k] - mine[LAST_DRIVE])
            mine[LAST_DRIVE], mine[LAST_TIME] = drive_hz[mode, k], time_s[k]
            reading = reading_hz[mode, k]
            valid = quality[mode, k] == GOOD
            if not mine[STARTED]:
                half_step = 0.0
                if valid:
                    mine[CAUSE] = mine[RESPONSE] = reading
                    mine[C_CC] = mine[C_RR] = 1e6 * (models[mode, 2] + q / move**2)
                    mine[STARTED] = 1

            cause = mine[CAUSE] - half_step
            response = keep * mine[RESPONSE] + move * cause
            c_cc = mine[C_CC]
            c_cr = move * c_cc + keep * mine[C_CR]
            c_rr = move * c_cr + keep * (move * mine[C_CR] + keep * mine[C_RR]) + q
            weight = 1 / (c_rr + models[mode, 2]) if valid else 0.0
            innovation = reading - response if valid else 0.0
            gain_c, gain_r = c_cr * weight, c_rr * weight
            mine[CAUSE] = cause - half_step + gain_c * innovation
            mine[RESPONSE] = response + gain_r * innovation
            mine[C_CC] = c_cc - gain_c * c_cr
            mine[C_CR], mine[C_RR] = c_cr * (1 - gain_r), c_rr * (1 - gain_r)

            # Kept for each onset, since the next jump will disturb it before being detected.
            sizes[mode, newest, 0], sizes[mode, newest, 1] = mine[SIZE], mine[SIZE_VARIANCE]
            shared = move * mine[SIZE_C] + keep * mine[SIZE_R]
            mine[SIZE] += shared * weight * innovation
            mine[SIZE_VARIANCE] -= shared * shared * weight
            mine[SIZE_C] -= gain_c * shared
            mine[SIZE_R] = shared * (1 - gain_r)

            statistic = 0.0
            for row in range(rows):
                renewed = newest - row * WIDTH
                largest = _window_step(
                    window, mode * 4 * rows + row, rows, sums, row, 1.0 if mode else 0.0,
                    units, renewed if 0 <= renewed < WIDTH else WIDTH, keep, gain_c, gain_r, weight, innovation,
                )  # fmt: skip
                statistic = max(statistic, largest)

            if mine[STARTED]:
                estimates[mode, origin + k] = mine[LAST_DRIVE] + mine[CAUSE]
                estimates[modes + mode, origin + k] = math.sqrt(abs(mine[C_CC]))
            innovations[mode, k], weights[mode, k] = innovation, weight
        estimates[2 * modes, origin + k] = statistic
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
        self._samples = Samples.zeros(len(models), 0)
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
        self.threshold = detector.threshold or choose_threshold(
            detector, 1 / self._interval_s, len(models), len(self._onset_s), self._rise, geometric=False
        )
        self.health = Health(len(models), self._rise + 4)

    @property
    def deciding(self) -> bool:
        return self._confirm_at is not None

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        length = part.stop - part.start
        if length != len(self._samples.time_s):
            self._samples = Samples.zeros(block.modes, length)
        intake.write(block, part, self._samples, 0)
        time_s, z, drive_hz, quality = self._samples
        reading_hz = z.real.copy()
        if self._models[0, 3]:
            reading_hz = np.arctan2(z.imag.copy(), reading_hz) * self._models[:, 3:]
        innovations, weights = np.empty((2, *z.shape))
        done = 0
        while done < len(time_s):
            stop = len(time_s)
            if self._confirm_at is not None:
                stop = min(stop, done + self._confirm_at - self._index)
            crossing = advance(
                self._models, self.state, self._window, self._onset_s, self._sizes, self._sums, _UNITS, self._interval_s, self._index,
                time_s, reading_hz, drive_hz, quality, done, stop, math.inf if self.deciding else self.threshold,
                estimates, part.start, innovations, weights,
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
        modes, samples = len(self._models), min(100 * length, 3 * _MAX_WINDOW)
        block = Block(np.arange(samples) * self._interval_s, np.ones((modes, samples)), kind="frequency")
        quiet.feed(
            Intake(range(modes), "frequency"), block, slice(0, samples), np.empty((2 * modes + 1, samples))
        )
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
        event = self._ledger.announce(time_s, float(state[0, LAST_TIME]))
        before_hz = tuple((state[:, LAST_DRIVE] + state[:, CAUSE] - size).tolist())
        self._latest = self._ledger.revise(event, *flags, before_hz=before_hz, **self._size())

    def _forget_onsets(self) -> None:
        self.lanes[:] = 0
        self.lanes[:, A] = NO_INFORMATION


def _size(shift_hz: Array, variance_hz2: Array) -> dict[str, tuple[float, ...]]:
    return {"shift_hz": tuple(shift_hz.tolist()), "sigma_hz": tuple(np.sqrt(np.abs(variance_hz2)).tolist())}
