"""Keeping the model of the noise true through a run, or saying that it is not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from akfcore.tracking.estimator import Estimator
from akfcore.tracking.fit import tails
from akfcore.tracking.model.channel import Channel, LogChannel
from akfcore.tracking.model.model import Model
from akfcore.tracking.noise.health import WORTH_A_WARNING, Health, causes
from akfcore.tracking.noise.hearing import Hearing
from akfcore.tracking.noise.learner import differ, improve
from akfcore.tracking.noise.levels import Unknowns
from akfcore.tracking.noise.of_log import log_steps, with_response_from_steps
from akfcore.tracking.noise.sharing import Sharing
from akfcore.tracking.noise.spectrum import Measured

# Hearing a period costs many times as much as tracking it. So unless the fit's own cells show a change,
# the start is heard, for this many look-backs, and after that one period in so many.
_FIRST_LOOK_BACKS, _ONE_IN = 2, 32
_SHORTEST_HEARING, _CHECK_RESPONSES = 256, 256
# The mean spectrum fades over this many look-backs of hearing.
_MEMORY_LOOK_BACKS = 8
# A variance that is off by this factor is learnt afresh at once.
_WORTH_LEARNING = 1.15
# After such a change the old model still counts for this share of a period, for the bands that one period
# lacks.
_OLD_SHARE = 0.1
_MOST_ROUNDS = 4
_ENOUGH_STEPS = 12
# The noise's own jumps are counted over this many look-backs.
_TAIL_LOOK_BACKS = 64


class NoiseFollower:
    """Learns each mode's `unknowns` again as the run goes on. It also watches the levels that were given."""

    def __init__(self, model: Model, unknowns: Sequence[Unknowns], tail_factor: float) -> None:
        modes = len(model.channels)
        self.sharing = Sharing(modes, model.look_back)
        self.health = Health.for_response(modes, model.response + model.confirm)
        self.excess = 1.0  # the factor by which the noise exceeds the model, in variance
        self.measured = [Measured(model.look_back) for _ in range(modes)]
        self._cells = Health(modes, (8, 64))
        self._unknowns, self._learns = unknowns, any(own.levels for own in unknowns)
        self._tolerance = _WORTH_LEARNING if self._learns else WORTH_A_WARNING
        self.tail_factor = self._least_tail_factor = tail_factor
        self._margins, self._since_tails = np.zeros(0), 0
        self._look_back, self._allowance = model.look_back, float(_FIRST_LOOK_BACKS * modes * model.look_back)
        self._unlearnt = 0  # samples that have been heard since the last fit of the noise
        self._pending: list[Channel] = []
        self._patience = self._waited = self._jumps = self._jumps_to_try = 0
        for measured, channel in zip(self.measured, model.channels, strict=True):
            measured.assume(channel, model.look_back)

    @property
    def raised_for_tails(self) -> bool:
        return self.tail_factor > self._least_tail_factor

    def causes(self) -> list[list[str]]:
        """By mode, how the model fails to fit.

        Slow noise shows best in the cells, which are always watched.
        """
        pairs = zip(self.health.factors(WORTH_A_WARNING), self._cells.factors(WORTH_A_WARNING), strict=True)
        return [causes(fast, medium, max(slow, *cells[1:])) for (fast, medium, slow), cells in pairs]

    def apply(self, estimator: Estimator) -> None:
        """Set the thresholds and the events' correlations by what is known."""
        estimator.correlation = self.sharing.correlation
        estimator.penalties.use(estimator.model, self.sharing.largest_eigenvalue)
        raw = estimator.model.detector.threshold
        estimator.penalties.factor = self.excess * (1.0 if raw else self.tail_factor)

    def review(self, estimator: Estimator, *, closing: bool) -> None:
        if self._pending:
            # It waited a period, so that no older and noisier stretch was judged by it.
            self._adopt(estimator, self._pending)
        self._find_response(estimator)
        self._listen(estimator)
        self._watch_tails(estimator)

    def _listen(self, estimator: Estimator) -> None:
        period = int(estimator.clock["cursor"] - estimator.clock["boundary"])
        self._allowance += period / _ONE_IN
        self._waited += 1
        self._watch_cells(estimator)
        changed = any(
            min(medium, 1 / max(fast, medium, slow)) < 1
            for fast, medium, slow in self._cells.factors(self._tolerance)
        )
        urgent = (changed or self.excess > 1) and self._waited > self._patience
        if period < _SHORTEST_HEARING or not (urgent or self._allowance > 0):
            return
        self._allowance -= 0 if urgent else period
        if urgent:
            self.health.forget(slow_too=False)
        hearing, model = self._hear(estimator, afresh=False), estimator.model
        if self._learns:
            hearing = self._learn(estimator, hearing)
        hearing = self._hold_back_flood(estimator, hearing)
        if urgent:
            # A misfit that no learning mends is looked at less and less often.
            mended = self.excess > 1 or self._pending or estimator.model is not model
            self._patience, self._waited = 0 if mended else min(2 * self._patience + 1, _ONE_IN), 0
        if len(self.measured) > 1:
            self._learn_sharing(estimator, hearing)

    def _hold_back_flood(self, estimator: Estimator, hearing: Hearing) -> Hearing:
        """With a model that stays too quiet, events would bury the run and stall the loop."""
        for _ in range(_MOST_ROUNDS):
            is_noisier = np.max(np.array(self.health.factors(WORTH_A_WARNING))[:, :2]) > 1
            was, self.excess = (
                self.excess,
                hearing.loudness(2 * estimator.model.confirm) if is_noisier else 1.0,
            )
            if self.excess != was:
                self._cells.forget()
                self.apply(estimator)
                estimator.fit()
            if self.excess < WORTH_A_WARNING * was:
                break
            # The false events had absorbed part of the noise.
            hearing = self._hear(estimator, afresh=True)
        return hearing

    def _watch_tails(self, estimator: Estimator) -> None:
        """Raise the threshold while the noise makes jumps of its own, and now and then try a lower one."""
        clock, shocks, detector = estimator.clock, estimator.shocks, estimator.model.detector
        memory = _TAIL_LOOK_BACKS * self._look_back
        if detector.threshold or self.excess > 1:
            return
        self._since_tails += int(clock["cursor"] - clock["boundary"])
        due = (
            detector.false_alarms_per_hour
            / 3600
            * estimator.model.interval_s
            * min(self._since_tails, memory)
        )
        open_ = shocks[
            (shocks["index"] >= clock["anchor"]) & (shocks["statistic"] < tails.HIGHEST * shocks["penalty"])
        ]
        while (
            len(open_)
            and self.tail_factor < tails.HIGHEST
            and tails.noise_makes_jumps(np.append(self._margins, tails.margins(open_)), due)
        ):
            self._set_tail_factor(estimator, self.tail_factor * tails.STEP)
            open_ = estimator.shocks[estimator.shocks["index"] >= clock["anchor"]]
        if len(open_):
            self._margins = np.append(self._margins, tails.margins(open_[open_["index"] < clock["boundary"]]))
        if self._since_tails > memory:
            self._set_tail_factor(estimator, max(self.tail_factor / tails.STEP, self._least_tail_factor))

    def _set_tail_factor(self, estimator: Estimator, factor: float) -> None:
        was, self.tail_factor = self.tail_factor, factor
        self._margins, self._since_tails = np.zeros(0), 0
        if factor != was:
            self.apply(estimator)
            estimator.fit()

    def _learn_sharing(self, estimator: Estimator, hearing: Hearing) -> None:
        was = self.sharing.largest_eigenvalue
        transforms = [
            measured.transform(hearing.sigmas(mode)[0]) for mode, measured in enumerate(self.measured)
        ]
        self.sharing.add(transforms, len(hearing), _MEMORY_LOOK_BACKS * self._look_back)
        self.sharing.fit(estimator.model.channels)
        if abs(self.sharing.largest_eigenvalue / was - 1) > 0.02:
            self.apply(estimator)
            estimator.fit()

    def _watch_cells(self, estimator: Estimator) -> None:
        trace, count = estimator.space.trace, estimator.clock["cells"]
        steps = trace.steps[
            np.searchsorted(trace.cells["start"][:count], estimator.clock["boundary"]) : count
        ]
        self._cells.watch(steps["innovation"].T, steps["weight"].T)

    def _hear(self, estimator: Estimator, *, afresh: bool) -> Hearing:
        clock = estimator.clock
        stop = clock["cursor"]
        if not (self._learns or len(self.measured) > 1 or self.excess > 1):
            # The fast noise is all that is left to check, and that takes few samples.
            stop = min(
                stop,
                clock["boundary"]
                + _CHECK_RESPONSES * (estimator.model.confirm + int(estimator.model.response)),
            )
        hearing = Hearing.of(estimator, estimator.space.boundary, clock["boundary"], stop)
        if afresh:
            self.health.forget()
        self.health.watch(hearing.innovations, hearing.weights)
        return hearing

    def _learn(self, estimator: Estimator, hearing: Hearing) -> Hearing:
        """Returns what was heard under the model that then holds."""
        for _ in range(_MOST_ROUNDS):
            factors = np.array(self.health.factors(_WORTH_LEARNING))
            noisier, quieter = factors.max(axis=1) > 1, factors[:, 1] < 1
            channels, self._unlearnt = list(estimator.model.channels), self._unlearnt + len(hearing)
            due = noisier.any() or quieter.any() or self._unlearnt >= self._look_back
            for mode, (measured, unknowns) in enumerate(zip(self.measured, self._unknowns, strict=True)):
                if noisier[mode] or quieter[mode]:
                    measured.assume(channels[mode], _OLD_SHARE * len(hearing))
                measured.fade(_MEMORY_LOOK_BACKS * self._look_back)
                if due:
                    # One period cannot show that a slow component has gone.
                    absent = frozenset(
                        name for name in unknowns.optional if not getattr(channels[mode].noise, name)
                    )
                    channels[mode] = improve(
                        channels[mode],
                        replace(unknowns, optional=absent),
                        hearing,
                        mode,
                        measured,
                        new_lines=True,
                    )
                else:
                    measured.add(channels[mode], *hearing.sigmas(mode), hearing.shocks_per_sample)
            self._unlearnt *= not due
            if not noisier.any():
                worth_it = due and any(map(differ, estimator.model.channels, channels))
                self._pending = channels if worth_it else []
                if quieter.any():
                    self.health.forget()
                break
            # The noise has risen, so the open events must be judged again before any becomes final.
            settled = not any(map(differ, estimator.model.channels, channels))
            self._adopt(estimator, channels)
            hearing = self._hear(estimator, afresh=True)
            if settled:
                break
        return hearing

    def _find_response(self, estimator: Estimator) -> None:
        """A log whose start had few large steps, or none, shows its response with those that come."""
        channels, clock, series = estimator.model.channels, estimator.clock, estimator.space.series
        self._jumps += int(np.count_nonzero(estimator.shocks["index"] >= clock["boundary"]))
        unseen = [
            isinstance(channel, LogChannel)
            and channel.response.source != "stated"
            and channel.response.steps < min(_ENOUGH_STEPS, clock["shocks"] / 2)
            for channel in channels
        ]
        # Faint jumps never show it, so each try waits for twice as many as the last.
        if not any(unseen) or self._jumps < self._jumps_to_try:
            return
        self._jumps_to_try = 2 * self._jumps
        slots = np.arange(clock["anchor"], clock["cursor"]) % len(series.time_s)
        readings_hz = np.where(series.details["valid"][:, slots], series.readings[:, slots], np.nan)
        steps_hz = log_steps(series.time_s[slots], readings_hz, estimator.model.interval_s)
        found = [
            with_response_from_steps(channel, own) if wanted else channel
            for channel, own, wanted in zip(channels, steps_hz, unseen, strict=True)
        ]
        found = [max(pair, key=_steps_seen) for pair in zip(channels, found, strict=True)]
        if found != list(channels):
            self._adopt(estimator, found)
            self._allowance = max(self._allowance, 1.0)

    def _adopt(self, estimator: Estimator, channels: Sequence[Channel]) -> None:
        self._pending = []
        self._cells.forget()
        estimator.use(Model(channels, estimator.model.detector, self._look_back))
        self.apply(estimator)
        estimator.fit()


def _steps_seen(channel: Channel) -> int:
    return channel.response.steps if isinstance(channel, LogChannel) else 0
