"""From the fit's shocks to the events that are reported."""

from collections.abc import Callable, Sequence
from typing import Any

from akfcore.results import Event
from akfcore.tracking.ledger import Ledger

Correlation = tuple[tuple[float, ...], ...]

_WEAK_SIGMAS = 3.0
_FIELDS = ("id", "time_s", "detected_at_s", "in_gap", "misfit")
_BY_MODE = ("shift_hz", "shift_variance", "before_hz", "variance")


class EventBook:
    """Tells the ledger what has become of each jump."""

    def __init__(self, ledger: Ledger, modes: int) -> None:
        self._ledger, self._modes = ledger, modes
        self.steps_are_shapeless = False
        self._open: dict[int, object] = {}

    def report(
        self,
        shocks: Any,
        last_id: int,
        separation: float,
        correlation: Callable[[Sequence[float]], Correlation],
        settled: int = 0,
        ended_at: int | None = None,
    ) -> None:
        """The first `settled` shocks are final. With `ended_at`, tracking stopped at that sample."""
        indices = shocks["index"].tolist()
        columns = [shocks[name].tolist() for name in _FIELDS]
        columns += [shocks[name][:, : self._modes].tolist() for name in _BY_MODE]
        missing = self._open.keys() | range(self._ledger.last_id + 1, last_id + 1)
        self._ledger.last_id, was_open, self._open = last_id, self._open, {}
        for number, values in enumerate(zip(*columns, strict=True)):
            id_, time_s, detected_at_s, in_gap, misfit, shift_hz, variances, before_hz, apparent = values
            if not id_:
                continue
            neighbours = indices[max(number - 1, 0) : number + 2]
            near = sum(abs(index - indices[number]) < separation for index in neighbours) > 1
            truncated = ended_at is not None and ended_at - indices[number] < separation
            weak = (
                sum(shift**2 / variance for shift, variance in zip(shift_hz, variances, strict=True))
                < _WEAK_SIGMAS**2
            )
            if weak and truncated:
                continue
            missing.discard(id_)
            final = number < settled
            if not final:
                # While others are being settled it can wait, since each block ends with a report.
                self._open[id_] = was_open.get(id_) if settled else (values, near)
                if was_open.get(id_) == self._open[id_]:
                    continue
            marks = {
                "gap": in_gap,
                "overlap": near or misfit > 1 or self.steps_are_shapeless,
                "truncated": truncated,
                "weak": weak and final,
            }
            sigma_hz = tuple(variance**0.5 for variance in variances)
            flags = tuple(flag for flag, marked in marks.items() if marked)
            self._ledger.publish(
                Event(
                    id_,
                    time_s,
                    detected_at_s,
                    tuple(shift_hz),
                    sigma_hz,
                    tuple(before_hz),
                    flags,
                    final,
                    correlation(apparent),
                )
            )
        for id_ in sorted(missing):
            self._ledger.withdraw(id_)
