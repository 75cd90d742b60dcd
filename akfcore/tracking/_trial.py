"""A trial run of the tracker over a stretch of data, which keeps the innovations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.results import Event
from akfcore.tracking import _layout as at
from akfcore.tracking._bank import chunks
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._lockin import LockInTracker
from akfcore.tracking._model import Model
from akfcore.tracking._samples import Intake
from akfcore.tracking._spectrum import SIGNIFICANT, Array, Bands

_Guess = TypeVar("_Guess")

MAX_SAMPLES = 2**20
_MIN_SAMPLES = 100
# In twice the log-likelihood. An event pays about this much for its onset. Landings all have one sign, while
# what wander causes has both, so an excess of one sign is credited: else it could pass for drift and wander.
_EVENT_COST, _ONE_SIGN_CREDIT = 10.0, 18.0


def usable(block: Block, modes: Sequence[Any], purpose: str) -> list[tuple[NDArray[np.complex128], Array]]:
    """Each mode's valid samples, normalised, and their drive. Raises if they are too few."""
    samples = Intake(modes, block.kind).convert(block)
    good = samples.quality == at.GOOD
    count = int(good.sum(axis=1).min())
    if count < _MIN_SAMPLES:
        raise InputError(
            f"{count} valid samples are too few to {purpose}: "
            f"give at least {_MIN_SAMPLES}, better many thousands, or state the values."
        )
    signal = samples.real + 1j * samples.imag
    return [(signal[mode, valid], samples.drive_hz[mode, valid]) for mode, valid in enumerate(good)]


@dataclass(frozen=True)
class Trial:
    core: LockInTracker
    events: tuple[Event, ...]
    innovations: Array
    weights: Array

    @classmethod
    def run(
        cls, modes: Sequence[Any], models: Sequence[Model], block: Block, detector: Detector, threshold: float
    ) -> "Trial":
        """A flood of events, which shows the noise to be too low, ends the run early."""
        intake, estimates = Intake(modes, block.kind), np.empty((2 * block.modes + 1, len(block)))
        ledger = Ledger()
        core = LockInTracker(models, detector.replace(threshold=threshold), ledger)
        bank = core.bank
        innovations, weights = np.zeros(block.signal.shape), np.zeros(block.signal.shape)
        copied = 0
        for part in chunks(len(block)):
            core.feed(intake, block, part, estimates)
            done = bank.available == len(block) or core.flooded
            if done:
                core.close()
            if done or bank.cursor >= copied + bank.look_back:
                # A later event can revise earlier innovations, so each copy reaches back over the last.
                first, copied = max(copied - bank.look_back, 0), bank.cursor
                innovations[:, first:copied] = bank.innovations[:, bank.slots(first, copied)]
                weights[:, first:copied] = bank.weights[:, bank.slots(first, copied)]
            if done:
                break
        if block.kind == "frequency":
            # While a slow loop follows a jump, its readings count for little and say nothing of the noise.
            weights[weights < 0.7 * np.quantile(weights[:, :copied], 0.9, axis=1, keepdims=True)] = 0
        return cls(core, ledger.take_news()[0], innovations, weights)

    def spectrum_ratio(self, mode: int, bands: Bands, *, clip: bool = True) -> Array:
        """The true noise spectrum over the model's, which is the spectrum of the normalised innovations."""
        values = self.innovations[mode] * np.sqrt(self.weights[mode])
        used = self.weights[mode] > 0
        if not used.any():
            return np.ones_like(bands.counts)
        # Outliers are left to the spike filter.
        limit = 10 * max(float(np.quantile(np.abs(values[used][::7]), 0.7)), 1e-3) if clip else np.inf
        return bands.average(np.abs(np.fft.rfft(np.clip(values, -limit, limit))) ** 2) / used.sum()

    def cost(self) -> float:
        """Twice the negative log-likelihood, for comparing trials."""
        used = self.weights > 0
        if self.core.flooded or not used.any(axis=1).all():
            return np.inf
        terms = self.innovations**2 * self.weights - np.log(np.where(used, self.weights, 1))
        # A skipped sample counts as an average one, so that skipping gains nothing.
        per_mode = terms.sum(axis=1) / used.sum(axis=1) * used.shape[1]
        excess = abs(sum(np.sign(sum(event.shift_hz)) for event in self.events))
        return float(per_mode.sum() + _EVENT_COST * len(self.events) - _ONE_SIGN_CREDIT * excess)


def least_wander(
    with_wander: Callable[[float], _Guess], run: Callable[[_Guess], Trial]
) -> tuple[_Guess, Trial]:
    """The guess with all, a tenth or none of its wander, whichever is likeliest, and its trial.

    Small jumps that wander has hidden have the spectrum of wander. Only the likelihood tells them apart.
    """
    guess = with_wander(1.0)
    trial = run(guess)
    for factor in 0.1, 0.0:
        if (rival := with_wander(factor)) != guess:
            rival_trial = run(rival)
            if rival_trial.cost() < trial.cost() + SIGNIFICANT:
                guess, trial = rival, rival_trial
    return guess, trial
