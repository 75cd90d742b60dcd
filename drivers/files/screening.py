"""Take the bad readings out of a trace's columns as they stream past, and count them."""

import numpy as np

from akfcore.mode import MAX_MODES
from akfcore.readings import (
    CONTEXT_READINGS,
    DROPOUT_CODES,
    Fault,
    Mask,
    Tally,
    coarse_digit,
    find_dropouts,
    find_glitches,
    find_overflows,
    rows_in_turn,
)
from drivers.files.layout import Key, Layout
from drivers.files.names import parse_name
from drivers.files.source import Values

# A column holds a resonance, and not a shift, if most of it lies this close to a value above this.
_STEADY_SHARE, _LOWEST_RESONANCE_HZ = 0.01, 1000
# No load halves or doubles a resonance. A counter that misses every other edge, or triggers on both, does,
# so the limit lies a little inside that.
_IMPOSSIBLE_FACTOR = 1.9


class Screen:
    """Serves one pass through a file. With `keep_glitches`, only codes and dropouts are taken out."""

    def __init__(self, layout: Layout, keep_glitches: bool) -> None:
        self._layout, self._keep_glitches = layout, keep_glitches
        self._recent: dict[Key, Values] = {}
        self._resonance_hz: dict[Key, float] = {}
        self._centre_hz: dict[Key, float] = {}
        self._tally = Tally("s")
        self._digit_hz = 0.0
        self._turns = 0

    def clean(self, values: dict[Key, Values], following: dict[Key, Values], time_s: Values) -> Mask:
        """Turn bad readings into NaN, and say which rows had one. `following` holds the rows after these."""
        found: dict[Fault, Mask] = {
            fault: np.zeros(len(time_s), bool) for fault in ("overflow", "dropout", "glitch")
        }
        for mode in range(self._layout.modes):
            # What is left of a sample that lacks a value is no reading, good or bad.
            own = [column for key, column in values.items() if key[1] == mode]
            is_partial = np.isnan(own).any(axis=0)
            for column in own:
                column[is_partial] = np.nan
            parts = [values[key] for key in (("x", mode), ("y", mode), ("amplitude", mode)) if key in values]
            if parts:
                # A signal of exactly nothing has no phase, wherever it stands.
                is_silent = np.all([part == 0 for part in parts], axis=0)
                found["dropout"] |= is_silent
                for part in parts:
                    part[is_silent] = np.nan
        for key, column in values.items():
            for fault, is_bad in self._clean_column(key, column, following[key]).items():
                found[fault] |= is_bad
            self._turns = self._turns or rows_in_turn(column[:CONTEXT_READINGS], MAX_MODES)
            if key[0] == "centre":
                self._check_centre(key, column)
        if not any(quantity in ("x", "phase") for quantity, _ in values):
            logs = [column for (quantity, _), column in values.items() if quantity != "centre"]
            self._digit_hz = max(self._digit_hz, *map(coarse_digit, logs))
        counted = np.zeros(len(time_s), bool)
        for fault, is_bad in found.items():
            rows = np.flatnonzero(is_bad & ~counted)
            self._tally.add(fault, time_s[rows].round(9), rows)
            counted |= is_bad
        return counted

    def finish(self) -> None:
        for note in self._tally.notes():
            hint = " If that is real, keep it with --keep-glitches." if "glitch" in note else ""
            self._layout.source.note(note + hint)
        if self._turns:
            self._layout.source.note(
                f"The readings swing far, and come back every {self._turns} rows. If the rows take turns "
                "among modes or channels, these results are wrong: save each in a column of its own, or in "
                "a file of its own for --as-modes."
            )
        if self._digit_hz:
            self._layout.source.note(
                f"The readings mostly repeat, and move in steps of {self._digit_hz:.3g} Hz. If they were "
                "rounded so, a shift can be off by up to one such step beyond its uncertainty, and an Allan "
                "deviation is not the device's. Save more digits, in double precision."
            )

    def _check_centre(self, key: Key, column: Values) -> None:
        """A frequency that was saved with few digits stands still at first, as a centre does."""
        heading, known_hz = self._layout.heading(*key), column[np.isfinite(column)]
        name = parse_name(heading)
        if not (name and name.quantity == "frequency" and known_hz.size):
            return
        if (known_hz != self._centre_hz.setdefault(key, known_hz[0])).any():
            self._layout.source.note(
                f"The column {heading!r} was read as the centre that the shift counts from, yet it moves. "
                "If it is the resonance itself, rounded, each of its moves is a false event: skip it with "
                f"--columns={self._layout.spelt({'centre': '-'})}."
            )

    def _clean_column(self, key: Key, column: Values, following: Values) -> dict[Fault, Mask]:
        recent = self._recent.get(key, np.empty(0))
        series = np.concatenate([recent, column, following])
        own = slice(len(recent), len(recent) + len(column))
        found: dict[Fault, Mask] = {}

        def take_out(fault: Fault, is_bad: Mask) -> None:
            series[is_bad] = np.nan
            found[fault] = is_bad[own]

        take_out("overflow", find_overflows(series))
        codes = self._layout.name(*key).to_si(np.array(DROPOUT_CODES))
        take_out("dropout", find_dropouts(series, codes) | self._find_impossible(key, series))
        if not self._keep_glitches:
            take_out("glitch", find_glitches(_unwrapped(series) if key[0] == "phase" else series))
        column[:] = series[own]
        # Good readings only, so that a dropout of any length is still compared with what came before it.
        past = series[: own.stop]
        self._recent[key] = past[np.isfinite(past)][-CONTEXT_READINGS:]
        return found

    def _find_impossible(self, key: Key, series: Values) -> Mask:
        """A counter that loses its signal may read anything, for any length of time."""
        if key[0] in ("frequency", "centre", "drive") and key not in self._resonance_hz:
            readings_hz = series[np.isfinite(series) & ~np.isin(series, DROPOUT_CODES)]
            if readings_hz.size:
                usual_hz = float(np.quantile(readings_hz, 0.5, method="higher"))
                steady = np.mean(np.abs(readings_hz - usual_hz) < _STEADY_SHARE * usual_hz) > 0.5
                self._resonance_hz[key] = usual_hz if steady and usual_hz > _LOWEST_RESONANCE_HZ else np.nan
        usual_hz = self._resonance_hz.get(key, np.nan)
        return (series < usual_hz / _IMPOSSIBLE_FACTOR) | (series > usual_hz * _IMPOSSIBLE_FACTOR)


def _unwrapped(phase_rad: Values) -> Values:
    known = np.isfinite(phase_rad)
    unwrapped_rad = phase_rad.copy()
    unwrapped_rad[known] = np.unwrap(phase_rad[known])
    return unwrapped_rad
