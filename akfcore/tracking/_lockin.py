"""The life of an event under the `lockin` model: crossing, confirmation, refinement and final size.

Every decision falls at a sample index that the data alone fix, so blocks cannot change the result.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Array, FilterBank, quiet_information
from akfcore.tracking._chain import Chain, Open
from akfcore.tracking._health import Health
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._model import Model
from akfcore.tracking._onset import Onset, find_onset, judge_double, jump_passes_for_drift, remove_spike
from akfcore.tracking._samples import Intake
from akfcore.tracking._threshold import FloodGuard, choose_threshold

_MAX_LOOK_BACK = 2**20
_OPEN_LOOK_BACKS = 16
# How much better a change of drift must fit than one jump or two, for an event to be withdrawn.
_RAMP_MARGIN = 6.0
_MOST_MERGERS = 8
# Samples. Beyond this, a log that keeps moving would have separate steps swallowed in one.
_LONGEST_STEP = 700
_Q_EVIDENCE, _Q_DOUBT = 30.0, 0.1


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
        raise InputError(
            "The demodulator's time constant is far too long for this sample rate: check its unit."
        )
    return int(2 ** math.ceil(math.log2(max(wanted, 8 * _confirmation(models)))))


class LockInTracker:
    def __init__(self, models: Sequence[Model], detector: Detector, ledger: Ledger) -> None:
        self._interval_s = float(models[0].constants["interval_s"])
        self._is_log = models[0].constants["kind"] == at.FREQUENCY
        self._confirm = _confirmation(models)
        self.bank = FilterBank(models, _look_back(models, detector, self._interval_s))
        self._chain = Chain(self.bank, ledger, self._confirm, 0.0)
        self._configure(models, detector)
        self._crossing: int | None = None
        self._assuming_no_drift = self._ramp_suspected = False
        self._drift_check_at: float = 8 * self._confirm
        # The frontier at which each second thought last came, so that none can repeat for ever.
        self._doubted_q_at = self._moved_onset_at = -1
        self._watched = 0

    def _configure(self, models: Sequence[Model], detector: Detector) -> None:
        self._models = models
        rise = max(model.rise for model in models)
        self._chain.separation = 2 * self._confirm + 2 * rise
        trials_per_s = 1 / self._interval_s / min(model.grain for model in models)
        self._guard = FloodGuard(self._confirm)
        self._threshold = detector.threshold or max(model.tail_factor for model in models) * choose_threshold(
            detector, trials_per_s, len(models), self.bank.look_back, rise, geometric=True
        )
        self._health = Health(len(models), rise + self._confirm)

    @property
    def deciding(self) -> bool:
        return self._crossing is not None

    @property
    def flooded(self) -> bool:
        return self._guard.factor > 4

    @property
    def threshold(self) -> float:
        return self._threshold * self._guard.factor

    def retune(self, models: Sequence[Model], detector: Detector, *, noise_changed: bool) -> None:
        """Carry on with another threshold or noise. The states and the look-back stay."""
        if noise_changed:
            self._settle()
            pairs = zip(models, self._models, strict=True)
            self.bank.set_models(models)
            self.bank.widen(np.array([max(new.white_density / old.white_density, 1) for new, old in pairs]))
            if self._chain.latest:
                # What came before was filtered under the old noise, and must stay so.
                self._chain.latest.before = self.bank.anchor
        self._configure(models, detector)

    def feed(self, intake: Intake, block: Block, part: slice, estimates: Array) -> None:
        self.bank.feed(intake, block, part, estimates)
        self._catch_up()
        self._watch_fit()

    def report(self) -> None:
        if not self.deciding:
            self._chain.report()

    def close(self) -> None:
        self._settle()
        chain = self._chain
        young = chain.latest is not None and self.bank.cursor - chain.latest.onset.stop < chain.separation
        chain.close(*["truncated"] * young)

    def warnings(self) -> tuple[str, ...]:
        flood = (
            "Events come as fast as they can be judged, so the threshold is raised. Measure the noise again."
        )
        return self._health.warnings() + (flood,) * (self._guard.factor > 1)

    def smallest_jump_hz(self) -> Array:
        return self.bank.unit_hz * np.sqrt(
            self._threshold / quiet_information(self._models, self.bank.look_back)
        )

    def _catch_up(self) -> None:
        """Filter all the samples there are, stopping wherever a decision is due."""
        bank = self.bank
        while True:
            if self._crossing is not None:
                due: float = self._crossing + 1 + self._confirm + self._patience(self._crossing)
                bank.run(int(min(due, bank.available)), deciding=True)
                if bank.cursor < due:
                    return
                self._decide(self._crossing)
                continue
            refine_at = close_at = math.inf
            if latest := self._chain.latest:
                refine_at, close_at = latest.refine_at, latest.onset.stop + _OPEN_LOOK_BACKS * bank.look_back
            due = max(min(refine_at, close_at, self._drift_check_at, self._guard.relax_at), bank.cursor)
            if bank.run(int(min(due, bank.available)), threshold=self.threshold):
                self._crossing, self._assuming_no_drift = bank.cursor - 1, False
            elif bank.cursor < due:
                return
            elif latest and refine_at <= due:
                self._refine(latest, again=True)
            elif close_at <= due:
                self._chain.close()
            elif self._guard.relax_at <= due:
                self._guard.relax()
            else:
                self._drift_check_at = due + due // 24 + 1 if due < 2 * bank.look_back else math.inf
                if jump_passes_for_drift(bank, self.threshold):
                    self._crossing, self._assuming_no_drift = bank.cursor - 1, True

    def _patience(self, crossing: int) -> int:
        """Extra samples to wait, if a log's crossing looks like the latest step going on. They double."""
        if self._chain.latest is None or not self._is_log:
            return 0
        onset = self._chain.latest.onset
        length = onset.stop - onset.start + self._confirm
        longest = min(_LONGEST_STEP + 4 * self._confirm, self.bank.look_back)
        return length if crossing - onset.stop <= 2 * length <= longest else 0

    def _settle(self) -> None:
        """Take the pending decisions now, on the samples there are."""
        while True:
            if self._crossing is not None:
                self._decide(self._crossing)
            elif self._chain.latest and self._chain.latest.refine_at < math.inf:
                self._refine(self._chain.latest, again=False)
            else:
                return
            self._catch_up()

    def _decide(self, crossing: int) -> None:
        """Judge a crossing: a spike, an error in Q, more of the latest event, or a new one."""
        bank, now, latest = self.bank, self.bank.cursor, self._chain.latest
        self._crossing = None
        self._guard.count(bank.frontier)
        lanes = bank.hypotheses()
        if (
            remove_spike(bank, 2 * self._confirm + 1, float(lanes.statistic.max()), self.threshold)
            or self._doubts_q()
        ):
            return
        age = max(now - int(lanes.onsets[lanes.statistic.argmax()]), self._confirm)
        onset = judge_double(
            bank, find_onset(bank, now - 2 * age - 2, crossing, now, bank.jump_state), self._confirm
        )
        if latest and (self._merges(latest, onset, crossing, now) or self._explains(latest, onset, now)):
            return
        if onset.start <= self._confirm:
            # The signal was not settled when the filter started.
            bank.go_to(onset.start)
            self._chain.add_jump(bank.jump_state, onset)
            return
        sharp = onset.statistic > 3 * self.threshold
        latest = self._chain.append(onset, crossing, assumed_no_drift=self._assuming_no_drift, sharp=sharp)
        if now - onset.start > 2 * self._confirm + 2:
            latest.refine_at = self._refinement_after(onset, now)
        else:
            self._chain.fix_onset(latest)

    def _doubts_q(self) -> bool:
        """If drive moves show Q to be off, set it free and filter again from the latest onset."""
        bank, latest = self.bank, self._chain.latest
        projection, information = bank.lane(at.Q_LANE)
        errors = projection / information
        modes = np.flatnonzero((errors * projection > _Q_EVIDENCE) & (np.abs(errors) < 0.3))
        if not modes.size or self._doubted_q_at == bank.frontier:
            return False
        self._doubted_q_at = bank.frontier
        if latest and self._chain.can_undo(latest):
            self._chain.undo(latest)
            bank.doubt_q(modes, _Q_DOUBT**2)
            latest.before = bank.anchor
            self._chain.move(latest, latest.onset)
        else:
            bank.go_to(bank.earliest)
            bank.doubt_q(modes, _Q_DOUBT**2)
        return True

    def _merges(self, latest: Open, onset: Onset, crossing: int, now: int) -> bool:
        """An onset that the latest jump's own, ill-known response could have caused joins that jump."""
        old, stop = latest.onset, onset.stop
        if latest.mergers >= _MOST_MERGERS or not self._chain.can_undo(latest):
            return False
        least = np.abs(onset.sizes) - 3 * np.sqrt(onset.variances)
        large = least > 0.1 * np.abs(old.sizes).max()
        if self._patience(crossing):
            stop = max(stop, now - self._confirm)
        elif not self._is_echo(old, onset, least, large):
            return False
        both = replace(
            old, stop=max(stop, old.stop + 1), variances=old.variances + onset.variances + onset.sizes**2
        )
        latest.mergers += 1
        self._chain.move(latest, both, *["overlap"] * bool(large.any()))
        self._chain.fix_onset(latest)
        return True

    def _is_echo(self, old: Onset, new: Onset, least: Array, large: NDArray[np.bool_]) -> bool:
        response = max(model.delay + float(model.constants["tau"]) for model in self._models)
        if new.stop - old.start > 10 * (response + 2):
            return False
        self.bank.go_to(new.start)
        blur = self.bank.blur
        over_noise = np.max(blur / np.sqrt([model.white_density for model in self._models]))
        clear = new.start > old.stop + self._confirm and (
            over_noise < 1 or new.statistic > 2 * self.threshold
        )
        another_landing = clear and np.any(large & (least > 10 * blur) & (new.sizes * old.sizes > 0))
        return bool(over_noise > 0.1 and not another_landing)

    def _explains(self, latest: Open, onset: Onset, now: int) -> bool:
        """Refine the latest event early, as a new onset is near. True if the new one is then not needed."""
        if latest.refine_at == math.inf:
            return False
        # The search for the new onset, or the test for a merger, has left the filters somewhere else.
        self.bank.go_to(now)
        if self._chain.can_undo(latest):
            one, two = self._reconsider(latest, now, onset.statistic)
            if one is None:
                return True
            if (
                one.statistic > two - min(onset.statistic, self.threshold) / 2
                and self._moved_onset_at < self.bank.frontier
            ):
                self._moved_onset_at = self.bank.frontier
                latest.refine_at = self._refinement_after(one, now)
                self._chain.move(latest, one)
                return True
            ready = onset.start > latest.crossing + 1 + self._confirm
            self._chain.move(
                latest, self._search(latest, onset.start, self.bank.jump_state) if ready else latest.onset
            )
        self._chain.fix_onset(latest)
        return False

    def _refine(self, latest: Open, *, again: bool) -> None:
        """Place the latest onset anew. With `again`, do so until the resonator has fully responded."""
        now = self.bank.cursor
        if self._chain.can_undo(latest):
            onset, _ = self._reconsider(latest, now, float(self.bank.hypotheses().statistic.max()))
            if onset is None:
                return
            self._chain.move(latest, onset)
            if again and now - onset.start < self._chain.separation:
                latest.refine_at = self._refinement_after(onset, now)
                return
        self._chain.fix_onset(latest)

    def _reconsider(self, latest: Open, now: int, next_statistic: float) -> tuple[Onset | None, float]:
        """The best single onset up to `now`, or None if the event is withdrawn as drift.

        Also the statistic for two jumps, of which the second has `next_statistic`.
        """
        bank, chain, old = self.bank, self._chain, latest.onset
        drift, variance = bank.belief(at.DRIFT)
        drifts = np.any(drift**2 > 2 * self.threshold * variance)
        one = self._search(latest, now, bank.jump_state)
        two = find_onset(bank, old.best, old.best, now, bank.jump_state).statistic + next_statistic
        # Only a jump that took its time to cross could be drift.
        if old.statistic < 10 * self.threshold and not chain.in_gap(old):
            ramp = self._search(latest, now, at.DRIFT)
            suspected, self._ramp_suspected = (
                self._ramp_suspected,
                ramp.statistic > max(one.statistic, two) + _RAMP_MARGIN,
            )
            # Two large landings close together look like it too, so a steep ramp must win twice running.
            if self._ramp_suspected and (suspected or one.statistic < 15 * self.threshold):
                self._ramp_suspected = False
                chain.withdraw(latest, ramp.start)
                chain.add_jump(at.DRIFT, ramp)
                return None, two
        if latest.assumed_no_drift and drifts and one.statistic < self.threshold:
            chain.withdraw(latest, old.start)
            bank.forget_onsets()
            bank.drop_anchor()
            return None, two
        return one, two

    def _search(self, latest: Open, end: int, direction: int) -> Onset:
        """The likeliest onset without the latest event. A ramp must begin earlier than a jump to fit."""
        start = latest.onset.start
        reach = (latest.crossing + 1 + self._confirm - start) * (2 if direction == at.DRIFT else 1)
        self._chain.undo(latest)
        return find_onset(self.bank, start - reach, latest.crossing, end, direction)

    def _refinement_after(self, onset: Onset, now: int) -> int:
        return now + min(max(3 * (now - onset.start), 1), self.bank.look_back)

    def _watch_fit(self) -> None:
        bank = self.bank
        stop = bank.cursor - 2 * self._confirm
        if stop - self._watched < 64 or self.deciding:
            return
        slots = bank.slots(self._watched, stop)
        self._watched = stop
        weights = bank.weights[:, slots]
        self._health.watch(bank.innovations[:, slots], weights)
        if bank.constants[0]["kind"] == at.IQ:
            self._health.watch_envelope(bank.samples.real[:, slots], bank.samples.imag[:, slots], weights)
        projection, information = bank.lane(at.Q_LANE)
        plain = projection**2 > _Q_EVIDENCE * information
        errors = bank.belief(at.Q_ERROR)[0] + np.where(plain, projection / information, 0)
        self._health.q_errors = np.where(errors**2 > 0.02**2 + 9 * bank.constants["q_variance"], errors, 0)
