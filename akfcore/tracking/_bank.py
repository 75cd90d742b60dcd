"""The filters of all modes over a ring of recent samples, with the means to go back and run them again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.mode import Mode
from akfcore.tracking import _algebra, _kernel
from akfcore.tracking import _layout as at
from akfcore.tracking._insert import add_jump
from akfcore.tracking._jit import in_python
from akfcore.tracking._linearise import true_from_apparent
from akfcore.tracking._model import Model
from akfcore.tracking._samples import Intake, Samples
from akfcore.tracking._simd import WIDTH, aligned_zeros

Array = NDArray[np.float64]

CHUNK_SAMPLES = 8192
_DRIFT_MEMORY_LOOK_BACKS = 64


def chunks(samples: int) -> list[slice]:
    return [slice(start, min(start + CHUNK_SAMPLES, samples)) for start in range(0, samples, CHUNK_SAMPLES)]


@dataclass(frozen=True)
class Anchor:
    """A state from before sample `index`. The filters never go back beyond the latest anchor."""

    index: int
    state: Array


@dataclass(frozen=True)
class Hypotheses:
    """For each onset lane: its first sample, its statistic, and each mode's projection and information."""

    onsets: Array
    statistic: Array
    projection: Array
    information: Array
    effect_on_drift: Array


class FilterBank:
    """`cursor` is the next sample to filter, and `frontier` the first that has never been filtered."""

    def __init__(self, models: Sequence[Model], look_back: int) -> None:
        self.look_back = look_back
        self._top_level = look_back.bit_length() - 2
        self._modes = len(models)
        self._stride = max(int(model.constants["states"]) for model in models)
        groups = math.ceil((at.FIRST_ONSET_LANE + 2 * self._top_level + 2) / WIDTH)
        self.onset_lanes = groups * WIDTH - at.FIRST_ONSET_LANE
        rows = at.COVARIANCE + self._stride + groups * (at.SIGNATURE + self._stride)
        self._state = aligned_zeros(self._modes * rows, WIDTH)
        by_mode = self._state.reshape(self._modes, rows, WIDTH)
        self._scalars, self._mean = by_mode[:, 0], by_mode[:, at.MEAN]
        self._covariance = by_mode[:, at.COVARIANCE : at.COVARIANCE + self._stride]
        self._lanes = by_mode[:, at.COVARIANCE + self._stride :].reshape(self._modes, groups, -1, WIDTH)
        # Where the leading rows of the onset lanes lie in the state: by mode, row and lane.
        index = np.arange(self._state.size).reshape(by_mode.shape)[:, at.COVARIANCE + self._stride :]
        index = index.reshape(self._lanes.shape).swapaxes(1, 2).reshape(self._modes, -1, groups * WIDTH)
        self._lane_index = index[:, : at.SIGNATURE + at.DRIFT + 1, at.FIRST_ONSET_LANE :].copy()
        self._lanes[:, :, at.INFORMATION] = at.NO_INFORMATION
        self._lanes[:, 0, at.SIGNATURE + at.Q_ERROR, at.Q_LANE] = 1

        self._scratch = aligned_zeros(_algebra.SUMS + groups, WIDTH)
        self._scratch[_algebra.IDENTITY : _algebra.SUMS] = np.eye(WIDTH)
        self._scratch[_algebra.EMPTY_SUMS, : at.FIRST_ONSET_LANE] = -1e300

        self._size = max(4 * look_back, 2**16)
        self._checkpoints = aligned_zeros(self._size // at.CHECKPOINT_SAMPLES * len(self._state), WIDTH)
        self.samples = Samples.zeros(self._modes, self._size)
        self.innovations, self.weights = np.zeros((2, self._modes, self._size))
        self._estimates, self._estimates_origin = np.empty((2 * self._modes + 1, 0)), 0
        self.cursor = self.frontier = self.available = 0
        self.anchor: Anchor
        self.set_models(models)

    def set_models(self, models: Sequence[Model]) -> None:
        """Use other noise levels from here on. The states must stay the same."""
        self.constants = np.array([model.constants for model in models])
        self.unit_hz: Array = self.constants["unit_hz"].copy()
        self.jump_state = int(self.constants["jump_state"][0])
        self.is_transient = self.jump_state != at.DETUNING
        table = aligned_zeros(self._modes, at.LEVELS, at.MATRICES, self._stride, WIDTH)
        for mode, model in enumerate(models):
            steps = model.steps(_DRIFT_MEMORY_LOOK_BACKS * max(self.look_back, 4096, 100 * model.rise))
            table[mode, ..., : steps.shape[2], : steps.shape[2]] = steps.swapaxes(2, 3)
        self._table = table.reshape(-1, WIDTH)
        self.drop_anchor()

    def widen(self, factors: Array) -> None:
        """Scale each mode's covariance, once the noise has turned out higher."""
        self._covariance[:, at.DRIFT :, at.DRIFT :] *= factors[:, None, None]
        self.forget_onsets()
        self.drop_anchor()

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        """Add at most CHUNK_SAMPLES of a block. Their estimates will go to the same part of `estimates`."""
        intake.write(block, part, self.samples, self.available % self._size)
        self._estimates, self._estimates_origin = estimates, self.available - part.start
        self.available += part.stop - part.start

    def run(
        self, stop: int, *, threshold: float = math.inf, deciding: bool = False, blind: bool = False
    ) -> bool:
        """Filter up to `stop`, or to just after a crossing of `threshold`. True after a crossing."""
        crossing = self._advance(stop, threshold, deciding, blind, 0, 0, self.jump_state)
        self.cursor = min(crossing + 1, stop)
        self.frontier = max(self.frontier, self.cursor)
        return crossing < stop

    def scan(self, first_onset: int, spacing: int, stop: int, direction: int) -> Hypotheses:
        """Test evenly spaced onsets of a jump in the state `direction`, on the samples before `stop`."""
        self._restore(first_onset)
        self.forget_onsets()
        self.cursor = self._advance(stop, math.inf, False, False, first_onset, spacing, direction)
        return self.hypotheses()

    def peek(self, first_onset: int, spacing: int) -> Hypotheses:
        """As `scan` up to the cursor, but the lanes then go on as they were."""
        state = self._state.copy()
        found = self.scan(first_onset, spacing, self.cursor, self.jump_state)
        self._state[:] = state
        return found

    def go_to(self, index: int, anchor: Anchor | None = None) -> None:
        """Take the state before sample `index`. An earlier `anchor` undoes what followed it."""
        self.anchor = anchor or self.anchor
        self._restore(index)
        if self.cursor < index:
            self.run(index)

    def add_jump(self, direction: int, stop: int, sizes: Array, priors: Array) -> None:
        """Skip the samples up to `stop`, and add a jump that began while they were taken."""
        start, stop = self.cursor, max(stop, self.cursor)
        self.run(stop, blind=True)
        window_s = self.time_of(stop - 1) - self.time_of(start - 1)
        add_jump(self.constants, self._table, self._state, direction, window_s, sizes, priors)
        self.forget_onsets()
        self.drop_anchor()

    def doubt_q(self, modes: NDArray[np.intp], variance: float) -> None:
        """Let the filter correct these modes' Q from here on."""
        for mode in modes:
            lane = self._lanes[mode, 0, :, at.Q_LANE]
            effect = lane[at.SIGNATURE :]
            self._covariance[mode, :, : self._stride] += variance * np.outer(effect, effect)
            lane[: at.SIGNATURE] = 0, at.NO_INFORMATION, 0
        self.forget_onsets()
        self.drop_anchor()

    def drop_anchor(self) -> None:
        self.anchor = Anchor(self.cursor, self._state.copy())

    def forget_onsets(self) -> None:
        for lanes in (self._lanes[:, 0, :, at.FIRST_ONSET_LANE :], self._lanes[:, 1:]):
            lanes[...] = 0
            lanes[..., at.INFORMATION, :] = at.NO_INFORMATION

    @property
    def earliest(self) -> int:
        """The first sample to which the filters can go back."""
        return max(self.anchor.index, self._oldest)

    @property
    def _oldest(self) -> int:
        return max(self.frontier - self._size + CHUNK_SAMPLES + 2 * at.CHECKPOINT_SAMPLES, 1)

    def can_return_to(self, anchor: Anchor, index: int) -> bool:
        """Whether the ring still holds all that is needed to go back, from `anchor`, to sample `index`."""
        return index >= max(anchor.index, self._oldest)

    @property
    def blur(self) -> Array:
        return self._scalars[:, at.BLUR]

    def longest_gap(self, start: int, stop: int) -> float:
        """The longest time, in samples, for which a mode has no valid sample from `start` to `stop`."""
        slots = self.slots(start, stop)
        time_s = self.samples.time_s[slots]
        valid = (self.samples.quality[:, slots] == at.GOOD).all(axis=0)
        valid[[0, -1]] = True
        return float(np.diff(time_s[valid]).max(initial=0) / self.constants[0]["interval_s"])

    def hypotheses(self) -> Hypotheses:
        rows = self._state.take(self._lane_index)
        projection, information = rows[:, at.PROJECTION], rows[:, at.INFORMATION]
        statistic = (projection**2 / information).sum(axis=0)
        return Hypotheses(rows[0, at.ONSET], statistic, projection, information, rows[:, -1])

    def lane(self, lane: int) -> tuple[Array, Array]:
        """Each mode's projection and information in one of the fixed lanes."""
        return self._lanes[:, 0, at.PROJECTION, lane], self._lanes[:, 0, at.INFORMATION, lane]

    def belief(self, state: int) -> tuple[Array, Array]:
        """Each mode's mean and variance of one state."""
        return self._mean[:, state], self._covariance[:, state, state]

    def resonance_hz(self) -> Array:
        detuning_hz = self.unit_hz * self._mean[:, at.DETUNING] / (1 - self._mean[:, at.Q_ERROR])
        return self._scalars[:, at.LAST_DRIVE] + detuning_hz

    def size_hz(self, sizes: Array, priors: Array) -> tuple[Array, Array]:
        """The latest jump's true size and sigma, from the mean and variance with which it was added."""
        correction, explained = self.lane(at.SIZE_LANE)
        shared = self._lanes[:, 0, at.SIGNATURE + at.Q_ERROR, at.SIZE_LANE]
        mean, variance = in_python(true_from_apparent)(
            sizes + correction, priors - explained, *self.belief(at.Q_ERROR), shared
        )
        return mean * self.unit_hz, np.sqrt(np.maximum(variance, 1e-15 * priors)) * self.unit_hz

    def slots(self, start: int, stop: int) -> slice | NDArray[np.intp]:
        """Where a range of samples lies in the ring."""
        first = start % self._size
        if first + stop - start <= self._size:
            return slice(first, first + max(stop - start, 0))
        return np.arange(start, stop) % self._size

    def time_of(self, index: int) -> float:
        return float(self.samples.time_s[index % self._size])

    def surprise(self, start: int, stop: int) -> Array:
        """Squared innovations in units of their variance, for each mode and sample."""
        slots = self.slots(start, stop)
        return self.innovations[:, slots] ** 2 * self.weights[:, slots]

    def _restore(self, index: int) -> None:
        if index >= self.cursor:
            return
        checkpoint = (index - 1) // at.CHECKPOINT_SAMPLES * at.CHECKPOINT_SAMPLES
        if checkpoint <= self.anchor.index:
            self.cursor, self._state[:] = self.anchor.index, self.anchor.state
        else:
            first = checkpoint % self._size // at.CHECKPOINT_SAMPLES * len(self._state)
            self.cursor, self._state[:] = checkpoint, self._checkpoints[first : first + len(self._state)]

    def _advance(
        self,
        stop: int,
        threshold: float,
        deciding: bool,
        blind: bool,
        first_onset: int,
        spacing: int,
        direction: int,
    ) -> int:
        reached: int = _kernel.advance(
            self.constants,
            self._table,
            self._state,
            self._checkpoints,
            self._scratch,
            *self.samples,
            self.innovations,
            self.weights,
            self._estimates,
            self.cursor,
            stop,
            self.frontier,
            self._estimates_origin,
            threshold,
            deciding,
            blind,
            self._top_level,
            first_onset,
            spacing,
            direction,
        )
        return reached


def quiet_information(models: Sequence[Model], look_back: int) -> Array:
    """For each mode, the most that any lane comes to know of a jump, on resonance and after a quiet spell."""
    bank, modes, length = FilterBank(models, look_back), len(models), 4096
    intake, estimates = Intake([Mode(f0_hz=1, q=1)] * modes, "iq"), np.empty((2 * modes + 1, length))
    while bank.available < 3 * look_back:
        time_s = (bank.available + np.arange(length)) * bank.constants[0]["interval_s"]
        bank.feed(intake, Block(time_s, np.ones((modes, length))), slice(0, length), estimates)
        bank.run(bank.available)
    information: Array = bank.hypotheses().information.max(axis=1)
    return information
