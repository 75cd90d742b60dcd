"""The life of an event under the `lockin` model: crossing, confirmation, refinement and final size.

Every decision falls at a sample index that the data alone fix, so blocks cannot change the result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.results import Event
from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Anchor, Array, FilterBank, quiet_information
from akfcore.tracking._health import Health
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._model import Model
from akfcore.tracking._onset import OUTLIER, Onset, find_onset, jump_passes_for_drift, remove_spike
from akfcore.tracking._samples import Intake
from akfcore.tracking._threshold import choose_threshold

_MAX_LOOK_BACK = 2**20
_OPEN_LOOK_BACKS = 16
# How much better a change of drift must fit than two jumps, for an event to be withdrawn.
_RAMP_MARGIN = 6.0
# The squared size in sigmas below which a doubtful event is withdrawn.
_NOTHING = 9.0
_Q_EVIDENCE, _Q_DOUBT = 30.0, 0.1
# Drive moves beyond this many half-linewidths tell Q reliably. Transients alone also depend on the filter.
DRIVE_MOVE = 0.02


@dataclass
class _Open:
    """An event that later samples can still change."""

    event: Event
    onset: Onset
    crossing: int
    refine_at: float
    before: Anchor
    priors: Array
    merged: bool = False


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
        self.bank = FilterBank(models, _look_back(models, detector, self._interval_s))
        self._configure(models, detector)
        self._crossing: int | None = None
        self._latest: _Open | None = None
        self._previous: _Open | None = None
        self._drift_check_at: float = 8 * self._confirm
        self._drift_crossings: set[int] = set()
        self._doubted_q_at = -1
        self._watched = self._decisions = 0

    def _configure(self, models: Sequence[Model], detector: Detector) -> None:
        self._models = models
        rise = max(model.rise for model in models)
        self._confirm = _confirmation(models)
        # Events closer than this many samples overlap.
        self._separation = 2 * self._confirm + 2 * rise
        self.threshold = detector.threshold or max(model.tail_factor for model in models) * choose_threshold(
            detector,
            1 / self._interval_s / min(model.grain for model in models),
            len(models),
            self.bank.look_back,
            rise,
            geometric=True,
        )
        self.health = Health(len(models), rise + self._confirm)

    @property
    def deciding(self) -> bool:
        return self._crossing is not None

    @property
    def flooded(self) -> bool:
        """Whether crossings have come about as fast as they can be decided."""
        return self._decisions > 30 + self.bank.cursor / (10 * self._confirm)

    def retune(self, models: Sequence[Model], detector: Detector, *, noise_changed: bool) -> None:
        """Carry on with another threshold or noise. The states and the look-back stay."""
        if noise_changed:
            self._settle()
            pairs = zip(models, self._models, strict=True)
            self.bank.set_models(models)
            self.bank.widen(np.array([max(new.white_density / old.white_density, 1) for new, old in pairs]))
        self._configure(models, detector)

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        self.bank.feed(intake, block, part, estimates)
        self._catch_up()
        self._watch_fit()

    def report(self) -> None:
        """Reissue the latest event with all that is known of it."""
        if self._latest and not self.deciding:
            self._read_size(self._latest)

    def close(self) -> None:
        self._settle()
        if self._latest:
            young = self.bank.cursor - self._latest.onset.stop < self._separation
            self._finalise_latest(*(["truncated"] if young else []))

    def smallest_jump_hz(self) -> Array:
        return self.bank.unit_hz * np.sqrt(
            self.threshold / quiet_information(self._models, self.bank.look_back)
        )

    def _catch_up(self) -> None:
        bank = self.bank
        while True:
            if self._crossing is not None:
                due: float = self._crossing + 1 + self._confirm
                bank.run(int(min(due, bank.available)), deciding=True)
                if bank.cursor < due:
                    return
                self._decide()
                continue
            refine_at = close_at = math.inf
            if self._latest:
                refine_at = self._latest.refine_at
                close_at = self._latest.onset.stop + _OPEN_LOOK_BACKS * bank.look_back
            due = max(min(refine_at, close_at, self._drift_check_at), bank.cursor)
            if bank.run(int(min(due, bank.available)), threshold=self.threshold):
                self._crossing = bank.cursor - 1
            elif bank.cursor < due:
                return
            elif refine_at <= due:
                self._refine_now()
            elif close_at <= due:
                self._finalise_latest()
            else:
                self._drift_check_at = due + due // 24 + 1 if due < 2 * bank.look_back else math.inf
                if jump_passes_for_drift(bank, self.threshold):
                    self._crossing = bank.cursor - 1
                    self._drift_crossings.add(self._crossing)

    def _settle(self) -> None:
        """Take the pending decisions now, on the samples there are."""
        while self.deciding or (self._latest and self._latest.refine_at < math.inf):
            if self.deciding:
                self._decide()
            else:
                self._refine_now()
            self._catch_up()

    def _decide(self) -> None:
        bank, now, crossing, latest = self.bank, self.bank.cursor, self._crossing, self._latest
        assert crossing is not None
        self._crossing = None
        self._decisions += 1
        lanes = bank.hypotheses()
        if remove_spike(bank, 2 * self._confirm + 1, float(lanes.statistic.max()), self.threshold):
            return
        if self._doubts_q():
            return
        age = max(now - int(lanes.onsets[lanes.statistic.argmax()]), self._confirm)
        onset = find_onset(bank, now - 2 * age - 2, crossing, now, bank.jump_state)
        if latest and self._is_echo(latest, onset):
            # One wider window takes in both, and the size spans it.
            old = latest.onset
            bank.go_to(old.start, latest.before)
            both = replace(old, stop=onset.stop, variances=old.variances + onset.variances + onset.sizes**2)
            least = np.abs(onset.sizes) - 3 * np.sqrt(onset.variances)
            flags = ["overlap"] if np.any(least > 0.1 * np.abs(old.sizes).max()) else []
            self._latest = self._insert(self._ledger.revise(latest.event, *flags), both, crossing, math.inf)
            self._latest.merged = True
            self._conclude_previous()
            return
        if latest and latest.refine_at < math.inf and not self._refine(onset.start, now, onset.statistic):
            return
        event = self._ledger.announce(onset.time_s, bank.time_of(bank.frontier - 1))
        self._previous = self._latest
        refine_at = now + min(3 * (now - onset.start), bank.look_back)
        self._latest = self._insert(event, onset, crossing, refine_at)
        if now - onset.start <= 2 * self._confirm + 2:
            # Found at once, so there is nothing to refine.
            self._latest.refine_at = math.inf
            self._conclude_previous()

    def _is_echo(self, latest: _Open, onset: Onset) -> bool:
        """Whether a crossing came while the model was still unsure of the latest jump's own response."""
        bank = self.bank
        response = max(model.delay + float(model.constants["tau"]) for model in self._models)
        if onset.stop - latest.onset.start > 10 * (response + 2):
            return False
        if not bank.can_return_to(latest.before, latest.onset.start):
            return False
        bank.go_to(onset.start)
        return bank.is_blurred()

    def _insert(self, event: Event, onset: Onset, crossing: int, refine_at: float) -> _Open:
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
        return _Open(event, onset, crossing, refine_at, before, self._add_jump(bank.jump_state, onset))

    def _doubts_q(self) -> bool:
        """If drive moves show Q to be off, set it free and filter again from the latest onset."""
        bank, latest = self.bank, self._latest
        projection, information = bank.lane(at.Q_LANE)
        errors = projection / information
        modes = np.flatnonzero(
            (errors * projection > _Q_EVIDENCE) & (np.abs(errors) < 0.3) & self._drive_has_moved()
        )
        if not modes.size or self._doubted_q_at == bank.frontier:
            return False
        self._doubted_q_at = bank.frontier
        if latest and bank.can_return_to(latest.before, latest.onset.start):
            bank.go_to(latest.onset.start, latest.before)
            bank.doubt_q(modes, _Q_DOUBT**2)
            self._latest = self._insert(latest.event, latest.onset, latest.crossing, latest.refine_at)
        else:
            bank.go_to(bank.earliest)
            bank.doubt_q(modes, _Q_DOUBT**2)
        return True

    def _drive_has_moved(self) -> NDArray[np.bool_]:
        return np.abs(self.bank.drive_hz - self.bank.first_drive_hz) > DRIVE_MOVE * self.bank.unit_hz

    def _add_jump(self, direction: int, onset: Onset) -> Array:
        # Wide enough to carry no weight, and no wider, which would cost precision.
        priors = 9 * onset.sizes**2 + 400 * onset.variances
        self.bank.add_jump(direction, onset.stop, onset.sizes, priors)
        return priors

    def _refine(self, end: int, now: int, next_statistic: float) -> bool:
        """Place the latest onset again, on the samples before `end`. That fixes the event before it.

        Returns False if the samples up to `now` show it to be drift. `next_statistic` is the evidence
        there for one more jump, since two small jumps look much like drift too.
        """
        bank, latest = self.bank, self._latest
        assert latest is not None
        onset, crossing = latest.onset, latest.crossing
        age = crossing + 1 + self._confirm - onset.start
        if bank.can_return_to(latest.before, onset.start):
            # Only a jump that took its time to cross could be drift.
            gradual = onset.statistic < 10 * self.threshold and not self._in_gap(onset)
            if gradual and self._turn_into_drift(latest, age, now, next_statistic):
                return False
            if end > onset.start + age:
                bank.go_to(latest.onset.start, latest.before)
                onset = find_onset(bank, onset.start - age, crossing, end, bank.jump_state)
            bank.go_to(min(onset.start, latest.onset.start), latest.before)
            latest = self._latest = self._insert(latest.event, onset, crossing, math.inf)
        latest.refine_at = math.inf
        self._conclude_previous()
        return True

    def _turn_into_drift(self, latest: _Open, age: int, now: int, next_statistic: float) -> bool:
        bank, onset = self.bank, latest.onset
        drift, variance = bank.belief(at.DRIFT)
        # A crossing that assumed no drift falls if there is one after all.
        disproved = latest.crossing in self._drift_crossings and np.any(
            drift**2 > 2 * self.threshold * variance
        )
        bank.go_to(onset.start, latest.before)
        ramp = find_onset(bank, onset.start - 2 * age, latest.crossing, now, at.DRIFT)
        # Judged where it was put, as the evidence for the next jump assumes.
        jump = find_onset(bank, onset.best, onset.best, now, bank.jump_state)
        is_ramp = ramp.statistic > jump.statistic + next_statistic + _RAMP_MARGIN
        if not is_ramp and not (disproved and jump.statistic < self.threshold):
            return False
        bank.go_to(ramp.start if is_ramp else onset.start)
        self._ledger.withdraw(latest.event)
        self._latest, self._previous = self._previous, None
        if self._latest:
            self._finalise_latest()
        if is_ramp:
            self._add_jump(at.DRIFT, ramp)
        else:
            bank.forget_onsets()
            bank.drop_anchor()
        return True

    def _refine_now(self) -> None:
        self._refine(self.bank.cursor, self.bank.cursor, float(self.bank.hypotheses().statistic.max()))

    def _conclude_previous(self) -> None:
        """Once the latest onset is fixed: flag it, and make the event before it final."""
        bank, latest, previous = self.bank, self._latest, self._previous
        assert latest is not None
        onset, flags = latest.onset, []
        start = max(onset.start - self._confirm, 1)
        if self._in_gap(onset):
            flags.append("gap")
        close = previous is not None and onset.start - previous.onset.stop < self._separation
        # Outliers before the onset mean that something else happened there, unless the crossing set it.
        early = np.count_nonzero(bank.surprise(start, onset.start) > OUTLIER) > 1
        if close or (early and onset.stop <= latest.crossing and not latest.merged):
            flags.append("overlap")
        if flags:
            latest.event = self._ledger.revise(latest.event, *flags)
        if previous:
            self._finalise(previous, *(["overlap"] if close else []))
        self._previous = None

    def _in_gap(self, onset: Onset) -> bool:
        start, stop = max(onset.start - self._confirm, 1), min(onset.stop + self._confirm, self.bank.frontier)
        return self.bank.longest_gap(start, stop) > max(4.5, self._confirm / 2)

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
        self._finalise(self._latest, *flags)
        self._latest = None

    def _finalise(self, entry: _Open, *flags: str) -> None:
        event = entry.event
        if np.sum(np.divide(event.shift_hz, event.sigma_hz) ** 2) < _NOTHING:
            # Far more than noise can cause, yet it clearly left no such shift: a glitch.
            sharp = entry.merged or (entry.onset.statistic > 3 * self.threshold and "overlap" not in flags)
            gone = np.any(np.abs(entry.onset.sizes) * self.bank.unit_hz > 6 * np.array(event.sigma_hz))
            glitch = sharp and gone and not self.bank.is_transient
            if glitch or entry.crossing in self._drift_crossings or "truncated" in flags:
                self._ledger.withdraw(event)
                return
            flags = (*flags, "weak")
        self._ledger.revise(event, *flags, final=True)

    def _watch_fit(self) -> None:
        bank = self.bank
        stop = bank.cursor - 2 * self._confirm
        if stop - self._watched < 64 or self.deciding:
            return
        slots = bank.slots(self._watched, stop)
        self._watched = stop
        self.health.watch(bank.innovations[:, slots], bank.weights[:, slots])
        if bank.constants[0]["kind"] == at.IQ:
            self.health.watch_envelope(
                *(rows[:, slots] for rows in (bank.samples.real, bank.samples.imag, bank.weights))
            )
        projection, information = bank.lane(at.Q_LANE)
        plain = (projection**2 > _Q_EVIDENCE * information) & (information > 1e4)
        errors = bank.belief(at.Q_ERROR)[0] + np.where(plain, projection / information, 0)
        self.health.q_errors = np.where(errors**2 > 0.02**2 + 9 * bank.constants["q_variance"], errors, 0)
