"""What a threshold crossing means, and second thoughts on the latest event."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Array, FilterBank
from akfcore.tracking._chain import Chain, Open
from akfcore.tracking._model import Model
from akfcore.tracking._onset import Onset, find_onset, judge_double, remove_spike
from akfcore.tracking._threshold import FloodGuard

# How much better a change of drift must fit than one jump or two, for an event to be withdrawn.
_RAMP_MARGIN = 6.0
_MOST_MERGERS = 8
# Samples. Beyond this, a log that keeps moving would have separate steps swallowed in one.
_LONGEST_STEP = 700
# The statistic at which an error in Q counts as shown, and the relative uncertainty that Q then gets.
Q_EVIDENCE, _Q_DOUBT = 30.0, 0.1


class Judge:
    """Each method may leave the bank at an earlier sample, from which it must be run again."""

    def __init__(self, bank: FilterBank, chain: Chain, models: Sequence[Model], threshold: float) -> None:
        self._bank, self._chain, self._models, self._threshold = bank, chain, models, threshold
        self._confirm = chain.confirm
        self._is_log = models[0].constants["kind"] == at.FREQUENCY
        self.guard = FloodGuard(chain.confirm)
        self._ramp_suspected = False
        # The frontier at which each second thought last came, so that none can repeat for ever.
        self._doubted_q_at = self._moved_onset_at = -1

    @property
    def threshold(self) -> float:
        return self._threshold * self.guard.factor

    def patience(self, crossing: int) -> int:
        """Extra samples to wait, if a log's crossing looks like the latest step going on. They double."""
        if self._chain.latest is None or not self._is_log:
            return 0
        onset = self._chain.latest.onset
        length = onset.stop - onset.start + self._confirm
        longest = min(_LONGEST_STEP + 4 * self._confirm, self._bank.look_back)
        return length if crossing - onset.stop <= 2 * length <= longest else 0

    def decide(self, crossing: int, *, assumed_no_drift: bool) -> None:
        """Judge a crossing: a spike, an error in Q, more of the latest event, or a new one."""
        bank, now, latest = self._bank, self._bank.cursor, self._chain.latest
        self.guard.count(bank.frontier)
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
        latest = self._chain.append(onset, crossing, assumed_no_drift=assumed_no_drift, sharp=sharp)
        if now - onset.start > 2 * self._confirm + 2:
            latest.refine_at = self._refinement_after(onset, now)
        else:
            self._chain.fix_onset(latest)

    def _doubts_q(self) -> bool:
        """If drive moves show Q to be off, set it free and filter again from the latest onset."""
        bank, latest = self._bank, self._chain.latest
        projection, information = bank.lane(at.Q_LANE)
        errors = projection / information
        modes = np.flatnonzero((errors * projection > Q_EVIDENCE) & (np.abs(errors) < 0.3))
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
        if self.patience(crossing):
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
        self._bank.go_to(new.start)
        blur = self._bank.blur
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
        self._bank.go_to(now)
        if self._chain.can_undo(latest):
            one, two = self._reconsider(latest, now, onset.statistic)
            if one is None:
                return True
            if (
                one.statistic > two - min(onset.statistic, self.threshold) / 2
                and self._moved_onset_at < self._bank.frontier
            ):
                self._moved_onset_at = self._bank.frontier
                latest.refine_at = self._refinement_after(one, now)
                self._chain.move(latest, one)
                return True
            ready = onset.start > latest.crossing + 1 + self._confirm
            self._chain.move(
                latest, self._search(latest, onset.start, self._bank.jump_state) if ready else latest.onset
            )
        self._chain.fix_onset(latest)
        return False

    def refine(self, latest: Open, *, again: bool) -> None:
        """Place the latest onset anew. With `again`, do so until the resonator has fully responded."""
        now = self._bank.cursor
        if self._chain.can_undo(latest):
            onset, _ = self._reconsider(latest, now, float(self._bank.hypotheses().statistic.max()))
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
        bank, chain, old = self._bank, self._chain, latest.onset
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
        return find_onset(self._bank, start - reach, latest.crossing, end, direction)

    def _refinement_after(self, onset: Onset, now: int) -> int:
        return now + min(max(3 * (now - onset.start), 1), self._bank.look_back)
