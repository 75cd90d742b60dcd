"""The `lockin` model at work: the front end, the live filter and the joint fit, on one schedule.

The stream is cut into periods of a look-back or less. At the end of each, the joint fit goes over the last
two, and the events of the earlier one become final. Every decision falls at a sample that the data alone
fix, so the way in which they are cut into blocks changes nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from akfcore.tracking import live
from akfcore.tracking.fit.events import Correlation, EventBook
from akfcore.tracking.fit.rivals import close_pairs, misfits_from, with_pairs_merged, with_pairs_parted
from akfcore.tracking.fit.settle import fit_stretch, refresh_latest
from akfcore.tracking.fit.shapeless import WholeSteps
from akfcore.tracking.fit.thresholds import Penalties
from akfcore.tracking.front.front_end import FrontEnd
from akfcore.tracking.front.intake import CHUNK_SAMPLES, Samples
from akfcore.tracking.kalman import workspace as ws
from akfcore.tracking.kalman.beliefs import carry_over, first_belief, new_workspace
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model.layout import DRIFT, Array
from akfcore.tracking.model.model import Model

# An event with no other after it is refined for this many look-backs.
_OPEN_LOOK_BACKS = 16
# A fit needs a few rounds, or some twenty where the live filter has missed hundreds of jumps.
_LOCAL_ROUNDS, _WHOLE_ROUNDS = 8, 28
_CROSSINGS_TO_SEEK_DRIFT = 4, 8
# At this many times the threshold, a size is known to a tenth or so, and with it the onset.
_CLEAR = 4.0
# No frequency or variance is this large, and its square is still a number.
_OVERFLOWN = 1e100


class Reviewer(Protocol):
    """Looks at each fit of the whole stretch before its events become final. It may fit again."""

    def review(self, estimator: "Estimator", *, closing: bool) -> None: ...


class Estimator:
    def __init__(self, model: Model, ledger: Ledger, reviewers: Sequence[Reviewer]) -> None:
        self.model, self.penalties = model, Penalties(model)
        self._ledger, self.reviewers = ledger, list(reviewers)
        self._book, self._whole_steps = EventBook(ledger, len(model.channels)), WholeSteps()
        self._front = FrontEnd(model.channels, max(4 * model.look_back, 4 * CHUNK_SAMPLES))
        self.space = new_workspace(model, self._front.series, self.penalties.thresholds((), 0))
        self.clock = self.space.clock[0]
        self.space.anchor[:] = self.space.belief[:] = first_belief(model)
        self._cancel_fit()
        self.correlation: Callable[[Sequence[float]], Correlation] = lambda variances: ()
        self._drift_is_free = False
        self._last_crossing = 0, 0  # the samples from which and at which it was fitted
        self._set_clock()

    @property
    def shocks(self) -> Any:
        return self.space.shocks[: self.clock["shocks"]]

    @property
    def deciding(self) -> bool:
        return bool(self.clock["crossing"] >= 0)

    def feed(self, samples: Samples, estimates: Array, column: int) -> None:
        """Take at most CHUNK_SAMPLES. Their estimates go to `estimates`, from `column` on."""
        origin = self._front.available - column
        if not self._front.available:
            self.clock["last_id"] = self._ledger.last_id
        self._front.add(samples)
        while True:
            period_end = self.clock["boundary"] + self.model.look_back
            outcome = live.run(self.space, self._front.available, period_end, estimates, origin)
            if outcome == live.OUT_OF_SAMPLES:
                return
            if outcome == live.FIT_DUE:
                self._judge()
            else:
                self._end_period(closing=False)

    def report(self, settled: int = 0, ended_at: int | None = None) -> None:
        """Tell the book of the open events, the latest of them as the live filter now has it."""
        shocks = self.shocks
        if len(shocks) and not (settled or self.deciding):
            refresh_latest(shocks[-1:], self.space.belief)
        if self.model.steps_are_shapeless:
            shocks = self._whole_steps.of(shocks, self.space, self.model)
        self._book.report(
            shocks,
            max(int(self.clock["last_id"]), self._ledger.last_id),
            self.model.separation,
            self.correlation,
            settled,
            ended_at,
        )

    def close(self, before_s: float | None = None) -> None:
        """Make every event final. With `before_s`, later samples are ignored, and none may follow."""
        clock, stop = self.clock, self._front.available
        if before_s is not None:
            slots = np.arange(clock["anchor"], stop) % len(self.space.series.time_s)
            stop = clock["anchor"] + np.searchsorted(self.space.series.time_s[slots], before_s)
            clock["shocks"] = np.searchsorted(self.shocks["index"], stop)
            clock["boundary"] = min(clock["boundary"], stop)
        self._close_at(stop, finally_=True)

    def pause(self) -> None:
        """Settle all that has come so far. The latest event stays open, to be refined."""
        self._close_at(self._front.available, finally_=False)

    def _close_at(self, stop: int, *, finally_: bool) -> None:
        self.clock["cursor"], self.clock["seen"] = stop, self._front.available - 1
        self._cancel_fit()
        if self._front.available:
            self._end_period(closing=True, finally_=finally_)

    def use(self, model: Model) -> None:
        """Go on with another model of the noise. It holds from the anchor, so `fit` must follow."""
        old, self.model = self.model, model
        anchor = carry_over(self.space.anchor, old, model)
        self.space = new_workspace(model, self._front.series, self.space.thresholds, self.space)
        self.space.anchor[:] = anchor
        self._forget_onsets()
        self._front.tune(model.channels)
        self.penalties.use(model)
        self._set_clock()

    def fit(self) -> None:
        """Fit all the shocks since the anchor, and go on from the result."""
        thresholds = self.penalties.thresholds(self._landings(self.shocks), self.clock["cursor"])
        self.space = self.space._replace(thresholds=thresholds)
        self.clock["live_threshold"] = self.penalties.sharpest
        self.space.boundary[:] = self.space.anchor
        self._fit_from(self.clock["anchor"], ramps=True)

    def _fit_from(self, earliest: int, *, ramps: bool) -> None:
        clock = self.clock
        # A ramp that has only just begun cannot be told from a jump, which is far likelier.
        clock["ramps_before"] = clock["cursor"] - (clock["cursor"] - clock["boundary"]) // 4 if ramps else 0
        before = self._latest_onset()
        if fit_stretch(self.space, earliest, _WHOLE_ROUNDS if ramps else _LOCAL_ROUNDS):
            # A lane that began well after the latest shock hardly depends on where that was placed, and
            # it may be gathering the next jump. A shock that is new has taken what the lanes had gathered.
            halfway = (before + clock["cursor"]) // 2
            is_same = abs(self._latest_onset() - before) < (halfway - before) / 2
            self._forget_onsets(self.space.lane_onsets < halfway if is_same else slice(None))

    def _latest_onset(self) -> int:
        return int(self.space.shocks["index"][self.clock["shocks"] - 1] if self.clock["shocks"] else 0)

    def _judge(self) -> None:
        """Explain a crossing. A faint jump's onset is poorly known, so it is placed again at 4 × its age."""
        clock, was_crossing = self.clock, self.deciding
        earliest = clock["fit_from"]
        if was_crossing:
            # One that follows closely on the last may only say that the last was misplaced.
            last_from, last_at = self._last_crossing
            self._last_crossing = earliest, clock["cursor"]
            if earliest < last_at + self.model.separation:
                earliest = min(earliest, last_from)
        self._fit_from(earliest, ramps=False)
        if was_crossing:
            if not self._drift_is_free and clock["crossings"] in _CROSSINGS_TO_SEEK_DRIFT:
                # In the first period the drift has yet to be found, and may be what these jumps are.
                self._fit_from(0, ramps=True)
            self._forget_onsets()
        self._cancel_fit()
        if clock["shocks"]:
            latest = self.space.shocks[clock["shocks"] - 1]
            onset, is_faint = latest["index"], latest["statistic"] < _CLEAR * clock["live_threshold"]
            age = clock["cursor"] - onset
            if onset >= clock["anchor"] and is_faint and (was_crossing or age < self.model.separation):
                clock["fit_at"], clock["fit_from"] = onset + 4 * age, onset - age

    def _cancel_fit(self) -> None:
        self.clock["crossing"] = -live.NEVER
        self.clock["fit_at"] = self.clock["fit_from"] = live.NEVER

    def _forget_onsets(self, which: Any = slice(None)) -> None:
        lanes = self.space.lanes
        lanes[:, :, which] = self.clock["statistic"] = 0
        lanes[:, -1, which] = ws.NO_INFORMATION

    def _end_period(self, *, closing: bool, finally_: bool = False) -> None:
        self.fit()
        self._give_up_if_overflown()
        if not self._drift_is_free:
            # Until now a drift had to pay for itself, like any ramp. Otherwise a run that begins with
            # small, regular landings would pass for a drift. From here on, the sigmas allow for one.
            self._drift_is_free = True
            self.space.anchor[:, DRIFT, DRIFT] += self.model.drift_variances()
            self.fit()
        self._doubt_pairs()
        self._doubt_ramps()
        if closing and self.clock["shocks"]:
            # The last events may have earned a lower threshold.
            self.fit()
        for reviewer in self.reviewers:
            reviewer.review(self, closing=closing)
        self._give_up_if_overflown()
        self._settle(
            self.clock["cursor" if closing else "boundary"],
            self.space.belief if closing else self.space.boundary,
            finally_,
        )

    def _put(self, shocks: Any) -> None:
        self.space.shocks[: len(shocks)], self.clock["shocks"] = shocks, len(shocks)

    def _doubt_pairs(self) -> None:
        """Where the readings follow at once, one landing and two close ones can each pass for the other."""
        if not np.any(np.diff(self.shocks["index"]) <= 2):
            return
        if (parted := with_pairs_parted(self.shocks, self.clock["anchor"])) is not None:
            self._put(parted)
            self.fit()
        for turn in 0, 1:
            if not len(firsts := close_pairs(self.shocks, self.clock["anchor"], turn)):
                continue
            shocks = self.shocks.copy()
            self._put(with_pairs_merged(shocks, firsts))
            fit_stretch(self.space, self.clock["anchor"], 0)
            fitting = self.shocks["index"][self.shocks["misfit"] == 1]
            self._put(with_pairs_merged(shocks, firsts[np.isin(shocks["index"][firsts] + 1, fitting)]))
            self.fit()

    def _doubt_ramps(self) -> None:
        """A ramp can stand in for a row of faint jumps, and then no single change improves the fit.

        It leaves a misfit, though. So the jumps get a try without it, and stay if they mend that.
        """
        if self.model.steps_are_shapeless:
            return  # jumps of no known shape would mend any misfit
        is_ramp = (self.shocks["kind"] == ws.RAMP) & (self.shocks["index"] >= self.clock["anchor"])
        if not is_ramp.any() or not misfits_from(self.space, start := self.shocks["index"][is_ramp][0]):
            return
        shocks, clock = self.shocks.copy(), self.space.clock.copy()
        self._put(shocks[~is_ramp])
        self._fit_from(self.clock["anchor"], ramps=False)
        self.fit()
        if misfits_from(self.space, start):
            self.space.clock[:], self.space.shocks[: len(shocks)] = clock, shocks
            self.fit()

    def _give_up_if_overflown(self) -> None:
        """Readings wildly at odds with the model can overflow the filter. Start afresh, and say so."""
        if np.abs(self.space.belief).max() < _OVERFLOWN:
            return
        clock, time_s = self.clock, self.space.series.time_s
        self._ledger.count_breakdown(*time_s[np.array([clock["anchor"], clock["cursor"] - 1]) % len(time_s)])
        clock["shocks"], clock["anchor"], clock["boundary"] = 0, clock["cursor"], clock["cursor"]
        self.space.anchor[:] = self.space.boundary[:] = self.space.belief[:] = first_belief(self.model)
        self.space.work[:], self._drift_is_free = 0, False
        self._forget_onsets()

    def _settle(self, index: int, belief: Array, finally_: bool) -> None:
        """Move the anchor up to sample `index`, and make the events before it final."""
        clock, space, shocks = self.clock, self.space, self.shocks
        behind = settled = int(np.searchsorted(shocks["index"], index))
        young = (
            behind and clock["cursor"] - shocks["index"][behind - 1] < _OPEN_LOOK_BACKS * self.model.look_back
        )
        if behind == len(shocks) and young and not finally_:
            settled -= 1
        if settled or finally_:
            self.report(settled, clock["cursor"] if finally_ else None)
            shocks["id"][:settled] = 0
        new = shocks[np.searchsorted(shocks["index"], clock["anchor"]) : behind]
        self.penalties.remember(self._landings(new))
        if (is_glitch := new["kind"] == ws.GLITCH).any():
            glitches = new[is_glitch]
            # One at the very start is the signal settling. One beside a jump is part of that, and flags it.
            onsets = np.append(shocks["index"][shocks["kind"] == ws.JUMP], 0)
            lone = np.all(np.abs(glitches["index"][:, None] - onsets) > self.model.confirm, axis=1)
            self._ledger.count_glitches(glitches["time_s"][lone].tolist())
        # The last shock before the anchor stays, since the state SIZE is still its own.
        self._put(shocks[max(behind - 1, 0) :].copy())

        space.anchor[:] = belief
        # Rounding would slowly skew the covariance.
        covariance = space.anchor[:, : space.anchor.shape[2]]
        covariance[:] = (covariance + covariance.swapaxes(1, 2)) / 2
        clock["anchor"], clock["boundary"] = index, clock["cursor"]
        clock["crossings"] = clock["single_cells"] = 0
        self._forget_onsets(space.lane_onsets < index)

    def _landings(self, shocks: Any) -> list[tuple[int, float]]:
        """The sample and the statistic of each jump since the anchor that lowered the resonance."""
        if not len(shocks):
            return []
        lowered = shocks["size"][:, : len(self.model.channels)].sum(axis=1) < 0
        chosen = lowered & (shocks["kind"] == ws.JUMP) & (shocks["index"] >= self.clock["anchor"])
        return list(zip(shocks["index"][chosen].tolist(), shocks["statistic"][chosen].tolist(), strict=True))

    def _set_clock(self) -> None:
        clock, model = self.clock, self.model
        self._book.steps_are_shapeless = model.steps_are_shapeless
        clock["live_width"], clock["fit_width"] = model.live_width, model.fit_width
        clock["confirm"], clock["separation"], clock["interval_s"] = (
            model.confirm,
            model.separation,
            model.interval_s,
        )
        clock["oldest_lane"] = min(model.look_back.bit_length() - 2, ws.LANES // 2 - 1)
        clock["live_threshold"] = self.penalties.sharpest
        clock["oldest_checkpoint"] = clock["checkpoints"]
