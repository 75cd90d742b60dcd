"""The `lockin` model behind `Tracker`: the estimator, its noise follower and its calibration check."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from akfcore.block import Kind
from akfcore.detector import Detector
from akfcore.tracking.calibration_check import CalibrationCheck
from akfcore.tracking.estimator import Estimator, Reviewer
from akfcore.tracking.front.intake import Samples
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model.channel import Channel, LockInChannel, LogChannel, channel_of
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import Model, information_density, within
from akfcore.tracking.noise import of_lockin, of_log
from akfcore.tracking.noise.dips import DipWatch
from akfcore.tracking.noise.follower import NoiseFollower
from akfcore.tracking.noise.health import by_mode

# A jump that is a look-back old, after two quiet ones and with the drift unknown, has the variance of
# one that is seen for this share of a look-back with no such doubt.
_QUIET_SHARE = 4 / 9
_WORTH_A_NOTICE = 0.05


class LockInTracker:
    def __init__(
        self, modes: Sequence[Any], interval_s: float, kind: Kind, detector: Detector, ledger: Ledger
    ) -> None:
        self._kind, self._ledger = kind, ledger
        self._smallest: tuple[object, tuple[float, ...]] = None, ()  # with what it was worked out from
        model = Model([channel_of(mode, interval_s, kind) for mode in modes], detector)
        self._follower = self._new_follower(modes, model)
        self._start(model)

    @property
    def threshold(self) -> float:
        return self._estimator.penalties.sharpest

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self._estimator.model.channels

    @property
    def deciding(self) -> bool:
        return self._estimator.deciding

    def feed(self, samples: Samples, estimates: Array, column: int) -> None:
        self._estimator.feed(samples, estimates, column)

    def report(self) -> None:
        self._estimator.report()

    def close(self) -> None:
        self._estimator.close()

    def restarted(self, before_s: float | None) -> Self:
        self._estimator.close(before_s)
        self._start(self._estimator.model)
        return self

    def retune(self, modes: Sequence[Any] | None, detector: Detector) -> None:
        """Carry on with another threshold or, with `modes`, another noise.

        What came before stays as it is.
        """
        estimator, old = self._estimator, self._estimator.model
        channels = [channel_of(mode, old.interval_s, self._kind) for mode in modes] if modes else old.channels
        model = Model(channels, detector, old.look_back)
        estimator.pause()
        estimator.use(model)
        if modes:
            self._follower = estimator.reviewers[0] = self._new_follower(modes, model)
        self._follower.apply(estimator)
        estimator.fit()

    def warnings(self) -> tuple[str, ...]:
        causes = self._follower.causes()
        channels = [
            channel for channel in self._estimator.model.channels if isinstance(channel, LockInChannel)
        ]
        for own, more in zip(causes, self._calibration.causes(channels), strict=False):
            own[:0] = more
        warnings = by_mode(causes)
        if self._follower.raised_for_tails:
            warnings += (
                "The resonance wanders more than the model allows: it makes small jumps of both signs. The "
                "threshold is raised, and error bars may be too small. Measure the noise again, for longer.",
            )
        if self._follower.excess > 1:
            warnings += ("The threshold is raised for as long as the noise exceeds the model.",)
        return warnings

    def notices(self) -> tuple[str, ...]:
        notices, estimator = [], self._estimator
        if (lowered := 1 - estimator.penalties.lowest_share) > _WORTH_A_NOTICE:
            notices.append(
                f"The run has many faint landings, so their threshold was lowered by up to {lowered:.0%}. "
                "Up to 1% of the events may be false. To keep the set rate, switch admit_faint off."
            )
        for number, channel in enumerate(estimator.model.channels, 1):
            if not (isinstance(channel, LogChannel) and self._ledger.last_id):
                continue
            if channel.size_error:
                notices.append(
                    f"The steps of mode {number} have no common shape, as a loop would give them. So close "
                    "ones count as one, each is flagged, and its sigma includes "
                    f"{channel.size_error:.0%} of its size."
                )
            if channel.response.source == "noise":
                notices.append(
                    f"No step of mode {number} was large enough to show the log's response. Its "
                    "noise suggests "
                    f"{channel.response.describe()}, so that was used. If you know the loop, state it."
                )
        return tuple(notices)

    def smallest_jump_hz(self) -> tuple[float, ...]:
        model, penalties = self._estimator.model, self._estimator.penalties
        if self._smallest[0] != (model, penalties.sharpest):
            seen = within(_QUIET_SHARE * model.look_back)
            information = np.array([seen @ information_density(channel) for channel in model.channels])
            sizes_hz = np.sqrt(penalties.for_information(information) / information)
            self._smallest = (model, penalties.sharpest), tuple(sizes_hz.tolist())
        return self._smallest[1]

    def _new_follower(self, modes: Sequence[Any], model: Model) -> NoiseFollower:
        if self._kind == "frequency":
            return NoiseFollower(
                model, [of_log.unknowns_of(log) for log in modes], max(log.tail_factor for log in modes)
            )
        return NoiseFollower(model, [of_lockin.unknowns_of(mode, mode.learnt) for mode in modes], 1.0)

    def _start(self, model: Model) -> None:
        self._calibration = CalibrationCheck(len(model.channels))
        reviewers: list[Reviewer] = [self._follower]
        reviewers.append(DipWatch(self._ledger) if self._kind == "frequency" else self._calibration)
        self._estimator = Estimator(model, self._ledger, reviewers)
        self._follower.apply(self._estimator)
