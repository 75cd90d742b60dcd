"""A trial run of the estimator over a block, under a guess of the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.results import Event
from akfcore.tracking.calibration_check import set_free
from akfcore.tracking.estimator import Estimator
from akfcore.tracking.front.intake import Intake, chunks
from akfcore.tracking.kalman.workspace import JUMP
from akfcore.tracking.ledger import Ledger
from akfcore.tracking.model.channel import Channel
from akfcore.tracking.model.layout import Array
from akfcore.tracking.model.model import Model
from akfcore.tracking.noise.hearing import Hearing

MAX_SAMPLES = 2**20
_MIN_SAMPLES = 100
# The false alarms that a trial may have. Few, since each takes one of the noise's larger excursions out
# of it.
_FALSE_ALARMS = 0.01
# With jumps this many times as dense as can be told apart, the guess is wrong and the trial ends early.
_FLOOD, _FLOOD_SAMPLES = 1.5, 4096
# A shock pays for a prior of this many times its size, and for its onset, in twice the log-likelihood.
_PRIOR_WIDTH, _SHOCK_COST = 5.0, 10.0
# Landings all have one sign, and what slow noise causes has both. An excess of one sign beyond chance is
# credited this much for each jump, or a staircase of faint landings would pass for drift and wander.
_ONE_SIGN_CREDIT = 18.0


def usable(block: Block, modes: Sequence[Any], purpose: str) -> list[tuple[np.ndarray, Array]]:
    """Each mode's valid samples, normalised, and their drive. Raises if they are too few."""
    samples = Intake(modes, block.kind).convert(block)
    count = int(samples.valid.sum(axis=1).min())
    if count < _MIN_SAMPLES:
        raise InputError(
            f"{count} valid samples are too few to {purpose}: "
            f"give at least {_MIN_SAMPLES}, better many thousands, or state the values."
        )
    signal = samples.real + 1j * samples.imag
    return [(signal[mode, valid], samples.drive_hz[mode, valid]) for mode, valid in enumerate(samples.valid)]


@dataclass(frozen=True)
class Trial:
    estimator: Estimator
    events: tuple[Event, ...]
    shocks: Any
    hearing: Hearing

    @classmethod
    def run(
        cls,
        channels: Sequence[Channel],
        block: Block,
        detector: Detector,
        *,
        threshold_factor: float = 1.0,
        doubt_calibration: bool = False,
    ) -> "Trial":
        hours = len(block) * channels[0].interval_s / 3600
        detector = detector.replace(
            model="lockin", threshold=None, false_alarms_per_hour=_FALSE_ALARMS / hours
        )
        ledger, listener = Ledger(), _Listener()
        estimator = Estimator(Model(channels, detector), ledger, [listener])
        estimator.penalties.factor = threshold_factor
        if doubt_calibration:
            for beliefs in estimator.space.anchor, estimator.space.belief:
                set_free(beliefs, np.ones(len(channels), bool), channels)
        intake = Intake([getattr(channel, "mode", None) for channel in channels], block.kind)
        estimates = np.empty((2 * block.modes + 1, len(block)))
        for part in chunks(len(block), _FLOOD_SAMPLES):
            estimator.feed(intake.convert(block, part), estimates, part.start)
            covered = estimator.clock["last_id"] * estimator.model.separation
            if covered > _FLOOD * max(part.stop, _FLOOD_SAMPLES):
                break
        estimator.close()
        return cls(
            estimator, ledger.take_news()[0], np.concatenate(listener.shocks), Hearing.join(listener.hearings)
        )

    def cost(self, stop: int, *, credit: float = _ONE_SIGN_CREDIT) -> float:
        """The penalised likelihood of the samples before `stop`, for comparing two guesses."""
        if len(self.hearing) < stop:
            return math.inf
        shocks = self.shocks[self.shocks["index"] < stop]
        jumps = shocks[shocks["kind"] == JUMP]
        excess = abs(np.sign(jumps["size"].sum(axis=1)).sum()) - 2 * math.sqrt(len(jumps))
        # The filter's own priors grow with the noise. Guesses must be compared under one that does not.
        modes = slice(len(self.estimator.model.channels))
        priors = _PRIOR_WIDTH**2 * (shocks["size"][:, modes] ** 2 + shocks["variance"][:, modes])
        widening = float(np.log(priors / shocks["prior_variance"][:, modes]).sum())
        return self.hearing.cost(stop) + widening + _SHOCK_COST * len(shocks) - credit * max(excess, 0)


class _Listener:
    """Hears each period as its events become final."""

    def __init__(self) -> None:
        self.hearings: list[Hearing] = []
        self.shocks: list[Any] = []

    def review(self, estimator: Estimator, *, closing: bool) -> None:
        start, stop = estimator.clock["anchor"], estimator.clock["cursor" if closing else "boundary"]
        self.hearings.append(Hearing.of(estimator, estimator.space.anchor, start, stop))
        indices = estimator.shocks["index"]
        self.shocks.append(estimator.shocks[(start <= indices) & (indices < stop)])
