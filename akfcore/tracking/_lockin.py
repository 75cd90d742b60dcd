"""The life of an event under the `lockin` model: crossing, confirmation, refinement and final size.

Every decision falls at a sample index that the data alone fix, so blocks cannot change the result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.results import Event
from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Anchor, Array, FilterBank
from akfcore.tracking._health import Health
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._model import Model
from akfcore.tracking._onset import OUTLIER, Onset, find_onset, remove_spike
from akfcore.tracking._samples import Intake
from akfcore.tracking._threshold import choose_threshold

_MAX_LOOK_BACK = 2**20
_OPEN_LOOK_BACKS = 16
# How much better a change of drift must fit than a jump, for an event to be withdrawn.
_RAMP_MARGIN = 12.0


@dataclass
class _Open:
    """An event that later samples can still change."""

    event: Event
    onset: Onset
    priors: Array
    before: Anchor
    age: int  # samples from its onset to its confirmation
    refine_at: float


def _confirmation(models: Sequence[Model]) -> int:
    """Samples to wait after a crossing, so that the jump has passed the demodulator's filter."""
    return math.ceil(2 * max(model.delay for model in models) - 1e-9) + 4


def _look_back(models: Sequence[Model], detector: Detector, interval_s: float) -> int:
    wanted = min(max(2**14, *(200 * model.rise for model in models)), _MAX_LOOK_BACK / 4)
    if detector.look_back_s is not None:
        wanted = detector.look_back_s / interval_s
    if wanted > _MAX_LOOK_BACK:
        raise InputError(
            f"A look-back of {detector.look_back_s:g} s is too long at this sample rate: "
            f"use {0.99 * _MAX_LOOK_BACK * interval_s:.3g} s or less, or a lower rate."
        )
    if 8 * _confirmation(models) > _MAX_LOOK_BACK:
        raise InputError("The demodulator's time constant is far too long for this sample rate: check tc_s.")
    return int(2 ** math.ceil(math.log2(max(wanted, 8 * _confirmation(models)))))


class LockInTracker:
    def __init__(self, models: Sequence[Model], detector: Detector, ledger: Ledger) -> None:
        self._ledger = ledger
        self._interval_s = float(models[0].constants["interval_s"])
        self._look_back = _look_back(models, detector, self._interval_s)
        self._configure(models, detector)
        self.bank = FilterBank(models, self._look_back)
        self._confirm_at: int | None = None
        self._latest: _Open | None = None
        self._previous: _Open | None = None
        self._checked = 0

    def _configure(self, models: Sequence[Model], detector: Detector) -> None:
        self._models = models
        self._rise = max(model.rise for model in models)
        self._confirm = _confirmation(models)
        self.threshold = choose_threshold(
            detector, 1 / self._interval_s, len(models), self._look_back, self._rise, geometric=True
        )
        self.health = Health(len(models), self._rise + self._confirm)

    @property
    def deciding(self) -> bool:
        return self._confirm_at is not None

    def retune(self, models: Sequence[Model], detector: Detector, *, noise_changed: bool) -> None:
        """Carry on with another threshold or noise. The states and the look-back stay."""
        if noise_changed:
            self.settle()
            self.bank.set_models(models)
            rises = [
                new.white_density / old.white_density for new, old in zip(models, self._models, strict=True)
            ]
            self.bank.widen(np.maximum(rises, 1))
        self._configure(models, detector)

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        self.bank.feed(intake, block, part, estimates)
        self._catch_up()
        self._check_fit()

    def report(self) -> None:
        """Reissue the latest event with all that is known of it."""
        if self._latest and not self.deciding:
            self._read_size(self._latest)

    def settle(self) -> None:
        """Take the pending decisions now, on the samples there are."""
        while self.deciding or (self._latest and self._latest.refine_at < math.inf):
            if self.deciding:
                self._decide()
            else:
                self._refine(self.bank.cursor)
            self._catch_up()

    def close(self) -> None:
        self.settle()
        if self._latest:
            young = self.bank.cursor - self._latest.onset.stop < self._separation
            self._finalise_latest(*(["truncated"] if young else []))

    def smallest_jump_hz(self) -> Array:
        """The jump that reaches the threshold in the end, on resonance and after a quiet spell."""
        bank = FilterBank(self._models, self._look_back)
        modes, length = len(self._models), 4096
        intake, estimates = Intake([Mode(f0_hz=1, q=1)] * modes, "iq"), np.empty((2 * modes + 1, length))
        while bank.available < 3 * self._look_back:
            quiet = Block((bank.available + np.arange(length)) * self._interval_s, np.ones((modes, length)))
            bank.feed(intake, quiet, slice(0, length), estimates)
            bank.run(bank.available)
        return bank.unit_hz * np.sqrt(self.threshold / bank.hypotheses().information.max(axis=1))

    @property
    def _separation(self) -> float:
        """Events closer than this many samples overlap."""
        return 2 * self._confirm + 2 * self._rise

    def _catch_up(self) -> None:
        bank = self.bank
        while True:
            if self._confirm_at is not None:
                bank.run(min(self._confirm_at, bank.available), deciding=True)
                if bank.cursor < self._confirm_at:
                    return
                self._decide()
                continue
            due = math.inf
            if self._latest:
                due = min(
                    self._latest.refine_at, self._latest.onset.stop + _OPEN_LOOK_BACKS * self._look_back
                )
                due = max(due, bank.cursor)
            if bank.run(int(min(due, bank.available)), threshold=self.threshold):
                self._confirm_at = bank.cursor + self._confirm
            elif self._latest is None or bank.cursor < due:
                return
            elif self._latest.refine_at <= due:
                self._refine(bank.cursor)
            else:
                self._finalise_latest()

    def _decide(self) -> None:
        bank, now = self.bank, self.bank.cursor
        self._confirm_at = None
        if remove_spike(bank, 2 * self._confirm + 1, self.threshold):
            return
        lanes = bank.hypotheses()
        age = now - int(lanes.onsets[lanes.statistic.argmax()])
        low = min(max(now - 2 * max(age, self._confirm) - 2, bank.earliest), now - 1)
        onset = find_onset(bank, low, now - 1, now, bank.jump_state)
        latest = self._latest
        if latest and latest.refine_at < math.inf:
            self._refine(onset.start)
        event = self._ledger.announce(
            time_s=onset.time_s,
            detected_at_s=bank.time_of(bank.frontier - 1),
            shift_hz=(),
            sigma_hz=(),
            before_hz=(),
        )
        self._previous = self._latest
        age = now - onset.start
        self._latest = self._insert(event, onset, age, now + min(3 * age, self._look_back))

    def _insert(self, event: Event, onset: Onset, age: int, refine_at: float) -> _Open:
        bank = self.bank
        bank.go_to(onset.start)
        if self._previous:
            self._read_size(self._previous)
        event = self._ledger.revise(
            event,
            time_s=onset.time_s,
            before_hz=tuple(bank.resonance_hz().tolist()),
            shift_hz=tuple((onset.sizes * bank.unit_hz).tolist()),
            sigma_hz=tuple((np.sqrt(onset.variances) * bank.unit_hz).tolist()),
        )
        before = bank.anchor
        return _Open(event, onset, self._add_jump(bank.jump_state, onset), before, age, refine_at)

    def _add_jump(self, direction: int, onset: Onset) -> Array:
        # Wide enough to carry no weight, and no wider, which would cost precision.
        priors = 9 * onset.sizes**2 + 400 * onset.variances
        self.bank.add_jump(direction, onset.start, onset.stop, onset.sizes, priors)
        return priors

    def _refine(self, end: int) -> None:
        """Place the latest onset again, on the samples before `end`. That fixes the event before it."""
        bank, latest = self.bank, self._latest
        assert latest is not None
        onset, age = latest.onset, latest.age
        if end > onset.start + age:
            bank.anchor = latest.before
            high = min(onset.stop + age, end - 1)
            ramp = None
            if age > 2 * self._separation and bank.constants[0]["kind"] != at.FREQUENCY:
                ramp = find_onset(bank, max(onset.start - 2 * age, bank.earliest), high, end, at.DRIFT)
            onset = find_onset(bank, max(onset.start - age, bank.earliest), high, end, bank.jump_state)
            if ramp and ramp.statistic > onset.statistic + _RAMP_MARGIN:
                bank.go_to(ramp.start)
                self._ledger.withdraw(latest.event)
                self._latest, self._previous = self._previous, None
                if self._latest:
                    self._finalise_latest()
                self._add_jump(at.DRIFT, ramp)
                return
            latest = self._latest = self._insert(latest.event, onset, age, math.inf)
            bank.run(end)
        latest.refine_at = math.inf
        self._flag(latest)
        if self._previous:
            self._ledger.revise(self._previous.event, final=True)
            self._previous = None

    def _flag(self, latest: _Open) -> None:
        bank, onset, flags = self.bank, latest.onset, []
        start = max(onset.start - self._confirm, 1)
        stop = min(onset.stop + self._confirm, bank.frontier)
        seen = np.count_nonzero(bank.samples.quality[:, bank.slots(start, stop)] == at.GOOD, axis=1).min()
        if (bank.time_of(stop - 1) - bank.time_of(start - 1)) / self._interval_s > 1.5 * seen + 2:
            flags.append("gap")
        if self._previous and onset.start - self._previous.onset.stop < self._separation:
            self._previous.event = self._ledger.revise(self._previous.event, "overlap")
            flags.append("overlap")
        elif np.count_nonzero(bank.surprise(start, onset.start) > OUTLIER) > 1:
            # Something else happened just before the onset.
            flags.append("overlap")
        latest.event = self._ledger.revise(latest.event, *flags)

    def _read_size(self, entry: _Open) -> None:
        correction, explained = self.bank.lane(at.SIZE_LANE)
        variances = np.maximum(entry.priors - explained, 1e-15 * entry.priors)
        entry.event = self._ledger.revise(
            entry.event,
            shift_hz=tuple(((entry.onset.sizes + correction) * self.bank.unit_hz).tolist()),
            sigma_hz=tuple((np.sqrt(variances) * self.bank.unit_hz).tolist()),
        )

    def _finalise_latest(self, *flags: str) -> None:
        assert self._latest is not None
        self._read_size(self._latest)
        self._ledger.revise(self._latest.event, *flags, final=True)
        self._latest = None

    def _check_fit(self) -> None:
        bank = self.bank
        stop = bank.cursor - 2 * self._confirm
        if stop - self._checked < 64 or self.deciding:
            return
        slots = bank.slots(self._checked, stop)
        self._checked = stop
        self.health.watch(bank.innovations[:, slots], bank.weights[:, slots])
        if bank.constants[0]["kind"] == at.IQ:
            self.health.watch_envelope(bank.samples.signal[:, slots], bank.weights[:, slots])
        self.health.watch_q(*bank.lane(at.Q_LANE))
