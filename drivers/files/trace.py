"""A trace of any length, as a stream of blocks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from akfcore.block import Block, Kind
from akfcore.errors import InputError
from akfcore.mode import MAX_MODES
from akfcore.readings import CONTEXT_READINGS, find_overflows
from drivers.files.clock import Clock, clock_keys
from drivers.files.labone import Repeats, note_next_part
from drivers.files.layout import Key, Layout, complex_signal
from drivers.files.screening import Screen
from drivers.files.source import Values
from drivers.files.wall_clock import is_stamp

# Times and bad readings are judged in stretches of this many rows, so that every format gives the same.
STRETCH_ROWS = 1 << 16
_FREQUENCIES = (("frequency",), ("centre", "shift"))

Columns = dict[Key, Values]


class Trace:
    """An open trace. `notes` is complete once `blocks` has run to its end.

    Times are the file's own, except that dates and clock ticks count from the first sample, which
    was at `origin_s` on their clock. `table` picks a sheet, group or variable.
    """

    def __init__(
        self,
        path: str | Path,
        columns: str | Sequence[str] | None = None,
        rate_hz: float | None = None,
        table: str | None = None,
        keep_glitches: bool = False,
    ) -> None:
        if rate_hz is not None and not 0 < rate_hz < np.inf:
            raise InputError(f"--rate cannot be {rate_hz:g}: give the samples per second, above zero.")
        self._layout = layout = Layout(path, columns, "trace", table)
        self._given_hz, self._keep_glitches = rate_hz, keep_glitches
        self.path = layout.source.path
        self.notes, self.note = layout.source.notes, layout.source.note
        self.modes = layout.modes
        if self.modes > MAX_MODES:
            raise layout.error(f"it holds {self.modes} modes, and the limit is {MAX_MODES}: skip the others")
        self.kind, self._frequencies, self._keys = self._choose_signals()
        self.holds_shifts = tuple(choice == ("shift",) for choice in self._frequencies)
        self._clock_keys = clock_keys(layout)
        clock = self._start_clock()
        self.sample_rate_hz, self.origin_s, self.has_wall_clock = clock.rate_hz, clock.origin_s, clock.is_wall
        self.progress = 0.0
        if layout.source.from_labone:
            note_next_part(layout.source)

    def blocks(self, drive_hz: Sequence[float] | None = None) -> Iterator[Block]:
        """Every sample, from the start. `drive_hz` stands in for each mode that has no drive column."""
        drives = np.array(drive_hz or [np.nan] * self.modes, np.float64)
        clock, screen = Clock(self._layout, self._given_hz), Screen(self._layout, self._keep_glitches)
        count = missing = bad = 0
        for values, following, done in self._stretches():
            self.progress = done
            time_s, lost = clock.times(values, len(values[self._keys[0]]))
            bad += int(screen.clean({key: values[key] for key in self._keys}, following, time_s).sum())
            frequency_hz = np.array(
                [self._frequency(values, mode, drives[mode]) for mode in range(self.modes)]
            )
            if self.kind == "frequency":
                signal, frequency_hz = frequency_hz, np.zeros_like(frequency_hz)
            else:
                signal = np.array([complex_signal(values, mode) for mode in range(self.modes)])
                for mode in np.flatnonzero([bool(choice) for choice in self._frequencies]):
                    signal[mode, np.isnan(frequency_hz[mode])] = np.nan
                    frequency_hz[mode] = _held(frequency_hz[mode], drives[mode])
                drives = frequency_hz[:, -1]
            count += len(time_s)
            missing += int(np.isnan(signal).any(axis=0).sum())
            yield Block(time_s, signal, frequency_hz, kind=self.kind, lost=lost)
        if missing == count:
            raise InputError(f"{self.path.name} has no sample with a value in every column that is used.")
        clock.finish()
        screen.finish()
        if missing > bad:
            self.note(f"{missing - bad:,} of {count:,} samples have no value, and count as missing.")

    def _choose_signals(self) -> tuple[Kind, list[tuple[str, ...]], list[Key]]:
        """The kind, the columns that add up to each mode's drive or logged frequency, and all in use."""
        layout, modes = self._layout, range(self.modes)
        signals = [layout.first(("x", "y"), ("amplitude", "phase"), ("phase",), mode=mode) for mode in modes]
        logged = not any(layout.has(quantity, mode=m) for m in modes for quantity in ("x", "y", "phase"))
        choices = (*_FREQUENCIES, ("shift",)) if logged else (("drive",), *_FREQUENCIES)
        frequencies = [layout.first(*choices, mode=mode) for mode in modes]
        if not all(frequencies if logged else signals) or len({len(signal) for signal in signals}) > 1:
            raise layout.lacks("x and y, or phase_rad, or phase_deg, or frequency_hz, alike for every mode")
        if not logged and any(layout.has("shift", mode=mode) and not frequencies[mode] for mode in modes):
            raise layout.error("it has a frequency shift beside the signal: skip either one")
        if not logged and any(choice in _FREQUENCIES for choice in frequencies):
            skipped = layout.spelt(dict.fromkeys(("x", "y", "amplitude", "phase"), "-"))
            layout.source.note(
                "The frequency column beside the signal was read as the drive. If it is a PLL's log, and "
                f"only that is wanted, use --columns={skipped}."
            )
        kind: Kind = "frequency" if logged else "phase" if signals[0] == ("phase",) else "iq"
        return kind, frequencies, [(name, m) for m in modes for name in (*signals[m], *frequencies[m])]

    def _start_clock(self) -> Clock:
        clock = Clock(self._layout, self._given_hz)
        for values, _, _ in self._stretches():
            clock.times(values, len(values[self._keys[0]]))
            return clock
        raise InputError(f"{self.path.name} has no samples. Save or export it again.")

    def _stretches(self) -> Iterator[tuple[Columns, Columns, float]]:
        """Each stretch of rows, the first rows after it, and the fraction done. The last takes the rest."""
        keys = [*self._keys, *self._clock_keys]
        waiting: list[Values] = []
        rows = 0
        for piece, done in self._pieces(keys):
            waiting.append(piece)
            rows += piece.shape[1]
            while rows >= 2 * STRETCH_ROWS:
                stretch, rest = np.hsplit(np.hstack(waiting), [STRETCH_ROWS])
                waiting, rows = [rest], rows - STRETCH_ROWS
                following = rest[:, :CONTEXT_READINGS]
                yield dict(zip(keys, stretch, strict=True)), dict(zip(keys, following, strict=True)), done
        if rows:
            yield dict(zip(keys, np.hstack(waiting), strict=True)), dict.fromkeys(keys, np.empty(0)), 1.0

    def _pieces(self, keys: Sequence[Key]) -> Iterator[tuple[Values, float]]:
        source = self._layout.source
        repeats = Repeats() if source.from_labone and self._clock_keys else None
        has_seconds = self._clock_keys == [("time", 0)] and not any(
            map(is_stamp, self._layout.preview("time"))
        )
        latest_s, unfilled = 0.0, 0
        for values, done in self._layout.read(keys):
            for key in self._clock_keys:
                values[key][find_overflows(values[key])] = np.nan
            piece = np.array([values[key] for key in keys])
            if ("timestamp", 0) in values:
                # LabOne pads a file with rows that have the timestamp 0 and no value.
                piece = piece[:, (values["timestamp", 0] != 0) | np.isfinite(piece[0])]
            if has_seconds:
                # A script that was stopped early leaves the rest of its arrays at zero.
                reached_s = np.fmax.accumulate(np.append(latest_s, piece[-1]))
                is_unfilled = (reached_s[1:] > 0) & ~piece.any(axis=0)
                latest_s, unfilled = reached_s[-1], unfilled + int(is_unfilled.sum())
                piece = piece[:, ~is_unfilled] if is_unfilled.any() else piece
            if repeats:
                piece = piece[:, repeats.are_new(piece[-1])]
            yield piece, done
        if unfilled:
            self.note(f"{unfilled:,} row(s) hold nothing but zeros, even for the time, and were left out.")
        if repeats and repeats.count:
            self.note(
                f"{repeats.count:,} samples were saved twice, in chunks that overlap, and were read once."
            )

    def _frequency(self, values: Columns, mode: int, default_hz: float) -> Values:
        parts = [values[quantity, mode] for quantity in self._frequencies[mode]]
        return np.sum(parts, axis=0) if parts else np.full(len(values[self._keys[0]]), default_hz)


def _held(values: Values, before: float) -> Values:
    """Each NaN replaced by the last value before it."""
    if not np.isnan(values).any():
        return values
    values = np.append(before, values)
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))][1:]
