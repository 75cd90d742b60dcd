"""Runs the `lockin` model's filters, stopping wherever a decision is due.

Every decision falls at a sample index that the data alone fix, so blocks cannot change the result.
"""

import math
from collections.abc import Sequence

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.tracking import _layout as at
from akfcore.tracking._bank import Array, FilterBank, quiet_information
from akfcore.tracking._chain import Chain
from akfcore.tracking._health import Health
from akfcore.tracking._judge import Q_EVIDENCE, Judge
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._model import Model
from akfcore.tracking._onset import jump_passes_for_drift
from akfcore.tracking._samples import Intake
from akfcore.tracking._threshold import choose_threshold

_MAX_LOOK_BACK = 2**20
_OPEN_LOOK_BACKS = 16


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
        self._confirm = _confirmation(models)
        self.bank = FilterBank(models, _look_back(models, detector, self._interval_s))
        self._chain = Chain(self.bank, ledger, self._confirm, 0.0)
        self._configure(models, detector)
        self._crossing: int | None = None
        self._assuming_no_drift = False
        self._drift_check_at: float = 8 * self._confirm
        self._watched = 0

    def _configure(self, models: Sequence[Model], detector: Detector) -> None:
        self._models = models
        rise = max(model.rise for model in models)
        self._chain.separation = 2 * self._confirm + 2 * rise
        trials_per_s = 1 / self._interval_s / min(model.grain for model in models)
        self._threshold = detector.threshold or max(model.tail_factor for model in models) * choose_threshold(
            detector, trials_per_s, len(models), self.bank.look_back, rise, geometric=True
        )
        self._judge = Judge(self.bank, self._chain, models, self._threshold)
        self._health = Health(len(models), rise + self._confirm)

    @property
    def deciding(self) -> bool:
        return self._crossing is not None

    @property
    def flooded(self) -> bool:
        return self._judge.guard.factor > 4

    @property
    def threshold(self) -> float:
        return self._judge.threshold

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
        return self._health.warnings() + (flood,) * (self._judge.guard.factor > 1)

    def smallest_jump_hz(self) -> Array:
        return self.bank.unit_hz * np.sqrt(
            self._threshold / quiet_information(self._models, self.bank.look_back)
        )

    def _catch_up(self) -> None:
        bank = self.bank
        while True:
            if self._crossing is not None:
                due: float = self._crossing + 1 + self._confirm + self._judge.patience(self._crossing)
                bank.run(int(min(due, bank.available)), deciding=True)
                if bank.cursor < due:
                    return
                self._decide(self._crossing)
                continue
            refine_at = close_at = math.inf
            if latest := self._chain.latest:
                refine_at, close_at = latest.refine_at, latest.onset.stop + _OPEN_LOOK_BACKS * bank.look_back
            due = max(min(refine_at, close_at, self._drift_check_at, self._judge.guard.relax_at), bank.cursor)
            if bank.run(int(min(due, bank.available)), threshold=self.threshold):
                self._crossing, self._assuming_no_drift = bank.cursor - 1, False
            elif bank.cursor < due:
                return
            elif latest and refine_at <= due:
                self._judge.refine(latest, again=True)
            elif close_at <= due:
                self._chain.close()
            elif self._judge.guard.relax_at <= due:
                self._judge.guard.relax()
            else:
                self._drift_check_at = due + due // 24 + 1 if due < 2 * bank.look_back else math.inf
                if jump_passes_for_drift(bank, self.threshold):
                    self._crossing, self._assuming_no_drift = bank.cursor - 1, True

    def _settle(self) -> None:
        """Take the pending decisions now, on the samples there are."""
        while True:
            if self._crossing is not None:
                self._decide(self._crossing)
            elif self._chain.latest and self._chain.latest.refine_at < math.inf:
                self._judge.refine(self._chain.latest, again=False)
            else:
                return
            self._catch_up()

    def _decide(self, crossing: int) -> None:
        self._crossing = None
        self._judge.decide(crossing, assumed_no_drift=self._assuming_no_drift)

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
        plain = projection**2 > Q_EVIDENCE * information
        errors = bank.belief(at.Q_ERROR)[0] + np.where(plain, projection / information, 0)
        self._health.q_errors = np.where(errors**2 > 0.02**2 + 9 * bank.constants["q_variance"], errors, 0)
