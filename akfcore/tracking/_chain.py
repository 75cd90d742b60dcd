"""The latest two events, which later samples can still change: their place in the filters, size and flags."""

import math
from dataclasses import dataclass, field

import numpy as np

from akfcore.results import Event
from akfcore.tracking._bank import Anchor, Array, FilterBank
from akfcore.tracking._ledger import Ledger
from akfcore.tracking._onset import OUTLIER, Onset

# The squared size in sigmas below which nothing is left of an event.
_NOTHING = 9.0


@dataclass
class Open:
    event: Event
    onset: Onset
    crossing: int
    assumed_no_drift: bool
    sharp: bool  # it crossed with far more than noise can cause
    refine_at: float = math.inf
    mergers: int = 0
    shape_known: bool = False  # its rise is linear enough for a misfit to mean a second jump
    before: Anchor = field(init=False)
    priors: Array = field(init=False)


class Chain:
    """`confirm` samples pass before a crossing is judged. Events closer than `separation` overlap."""

    def __init__(self, bank: FilterBank, ledger: Ledger, confirm: int, separation: float) -> None:
        self._bank, self._ledger = bank, ledger
        self.confirm, self.separation = confirm, separation
        self.latest: Open | None = None
        self._previous: Open | None = None

    def append(self, onset: Onset, crossing: int, *, assumed_no_drift: bool, sharp: bool) -> Open:
        event = self._ledger.announce(onset.time_s, self._bank.time_of(self._bank.frontier - 1))
        self._previous, self.latest = self.latest, Open(event, onset, crossing, assumed_no_drift, sharp)
        self._insert(self.latest, onset)
        return self.latest

    def can_undo(self, entry: Open) -> bool:
        return self._bank.can_return_to(entry.before, entry.onset.start)

    def undo(self, entry: Open) -> None:
        """Take the filters back to before the latest event."""
        self._bank.go_to(entry.onset.start, entry.before)

    def move(self, entry: Open, onset: Onset, *flags: str) -> None:
        self.undo(entry)
        self._insert(entry, onset, *flags)

    def withdraw(self, entry: Open, index: int) -> None:
        """The latest event was no jump. The one before it ends at sample `index`."""
        self.undo(entry)
        self._bank.go_to(index)
        self._ledger.withdraw(entry.event)
        self.latest, self._previous = self._previous, None
        self.close()

    def fix_onset(self, entry: Open) -> None:
        """The latest onset will move no more: flag it, and make the event before it final."""
        onset, previous = entry.onset, self._previous
        entry.refine_at, self._previous = math.inf, None
        close = previous is not None and onset.start - previous.onset.stop < self.separation
        # Outliers before the onset mean that something else happened there, unless the crossing set it.
        surprise = self._bank.surprise(max(onset.start - self.confirm, 1), onset.start)
        early = np.count_nonzero(surprise > OUTLIER) > 1 and onset.stop <= entry.crossing
        overlap = close or ((early or onset.is_double) and entry.shape_known and not entry.mergers)
        if flags := ["gap"] * self.in_gap(onset) + ["overlap"] * overlap:
            entry.event = self._ledger.revise(entry.event, *flags)
        if previous:
            self._finalise(previous, *["overlap"] * close)

    def in_gap(self, onset: Onset) -> bool:
        start, stop = max(onset.start - self.confirm, 1), min(onset.stop + self.confirm, self._bank.frontier)
        return self._bank.longest_gap(start, stop) > max(4.5, self.confirm / 2)

    def report(self) -> None:
        """Reissue the latest event with all that is known of it."""
        if self.latest:
            self._read_size(self.latest)

    def close(self, *flags: str) -> None:
        """Make the latest event final."""
        self.report()
        if self.latest:
            self._finalise(self.latest, *flags)
        self.latest = None

    def add_jump(self, direction: int, onset: Onset) -> Array:
        # Wide enough to carry no weight, and no wider, which would cost precision.
        priors = 9 * onset.sizes**2 + 400 * onset.variances
        self._bank.add_jump(direction, onset.stop, onset.sizes, priors)
        return priors

    def _insert(self, entry: Open, onset: Onset, *flags: str) -> None:
        bank = self._bank
        bank.go_to(onset.start)
        if self._previous:
            self._read_size(self._previous)
        entry.onset, entry.before = onset, bank.anchor
        before_hz = tuple(bank.resonance_hz().tolist())
        sizes_hz = onset.sizes * bank.unit_hz, np.sqrt(onset.variances) * bank.unit_hz
        self._revise(entry, *sizes_hz, *flags, time_s=onset.time_s, before_hz=before_hz)
        entry.priors = self.add_jump(bank.jump_state, onset)
        entry.shape_known = bool(bank.blur.max() < 0.2 * np.abs(onset.sizes).max())

    def _read_size(self, entry: Open) -> None:
        self._revise(entry, *self._bank.size_hz(entry.onset.sizes, entry.priors))

    def _revise(self, entry: Open, shift_hz: Array, sigma_hz: Array, *flags: str, **changes: object) -> None:
        changes.update(shift_hz=tuple(shift_hz.tolist()), sigma_hz=tuple(sigma_hz.tolist()))
        entry.event = self._ledger.revise(entry.event, *flags, **changes)

    def _finalise(self, entry: Open, *flags: str) -> None:
        event, bank = entry.event, self._bank
        if np.sum(np.divide(event.shift_hz, event.sigma_hz) ** 2) < _NOTHING:
            # A sharp event that clearly left no such shift was a glitch.
            gone = np.any(np.abs(entry.onset.sizes) * bank.unit_hz > 6 * np.array(event.sigma_hz))
            glitch = gone and (entry.mergers or (entry.sharp and "overlap" not in flags))
            if (glitch and not bank.is_transient) or entry.assumed_no_drift or "truncated" in flags:
                self._ledger.withdraw(event)
                return
            flags = (*flags, "weak")
        self._ledger.revise(event, *flags, final=True)
