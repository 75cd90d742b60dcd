"""What the columns of a sweep mean. A resonance is fitted under each meaning, and the best is offered."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from akfcore.errors import InputError
from akfcore.readings import find_overflows
from akfcore.sweep import MAX_POINTS, misfit_share
from drivers.files.dialect import is_number
from drivers.files.names import Name, unit_of
from drivers.files.source import Source, Values

Meaning = dict[int, Name]  # by column

_HERTZ = Name("frequency", unit="hz")
_SIZES = (Name("amplitude"), Name("amplitude", unit="db"))
_PHASES = (Name("phase", unit="deg"), Name("phase", unit="rad"))
_SIGNALS = ("x", "y", "amplitude", "phase")
# A wrong meaning turns the resonance's circle into a flat ellipse or worse, which leaves half unexplained.
_WORST_FIT = 0.2
# One meaning is preferred to a more usual one only if it leaves this many times less.
_CLEARLY = 3
_MOST_COLUMNS_TRIED = 6
_MOST_DECIBELS = 200
_LEAST_DECIBELS_OR_ANGLE = 0.01  # No instrument holds either this near to zero throughout a sweep.
_UNIX_TIME_S = (1e9, 2.2e9)
# A sweep's frequency turns round, and its drive changes, at fewer than this share of the points.
_RARELY = 0.1
# A power's line is roughly that of an amplitude of another Q, so a fit cannot rule it out.
_POWER = re.compile(r"power|psd|\^2|²|[(\[][mµun]?w[)\]/]", re.IGNORECASE)


def guess_sweep_columns(source: Source, names: Sequence[Name | None]) -> list[str] | None:
    """The names for --columns, or None if no meaning shows a resonance. `names` are the headings' own."""
    columns = _read_numbers(source)
    named: Meaning = {}
    for index, name in enumerate(names):
        if name and index in columns and all(name.quantity != one.quantity for one in named.values()):
            named[index] = name
    free = [
        index
        for index in columns
        if not names[index] and np.nanmax(columns[index]) > np.nanmin(columns[index])
    ]
    axes = _axes(columns, named, free)
    if not axes:
        return None
    others = [i for i in free if i not in axes[0] and not _is_count(columns[i]) and not _is_level(columns[i])]
    # Only in decibels is a power negative, and there it is the same as an amplitude.
    powers = {i for i in columns if _POWER.search(source.headings[i]) and np.nanmin(columns[i]) >= 0}
    powers -= {i for i in powers if unit_of(source.headings[i]).startswith("db")}
    for group in _signal_meanings(named, others[:_MOST_COLUMNS_TRIED]):
        meanings = [one for one in group if _keeps_units(one, source.headings) and powers.isdisjoint(one)]
        for axis in axes:
            if signal := _best(columns, [axis | meaning for meaning in meanings]):
                break
        else:
            continue
        signal = {index: name for index, name in signal.items() if name.quantity in _SIGNALS}
        guess = _best(columns, [axis | signal for axis in axes])
        assert guess
        levels = [
            index for index, name in named.items() if name.quantity == "excitation" or name == Name("drive")
        ]
        levels += [index for index in columns if not source.headings[index] and _is_level(columns[index])]
        if level := [index for index in levels if index > max(guess)][:1]:
            guess[level[0]] = Name("excitation")
        return _spelt(guess, len(names))
    return None


def better_meaning(source: Source, meaning: Meaning) -> list[str] | None:
    """Other names for the same columns, if the resonance is clearly better fitted with those."""
    columns = _read_numbers(source)
    signal = sorted(index for index, name in meaning.items() if name.quantity in _SIGNALS)
    if not meaning.keys() <= columns.keys():
        return None
    rivals = _pair_meanings(*signal) if len(signal) == 2 else [{signal[0]: size} for size in _SIZES]
    best = _best(columns, [meaning, *(meaning | rival for rival in rivals)])
    return _spelt(best, len(source.headings)) if best and best != meaning else None


def _spelt(meaning: Meaning, width: int) -> list[str]:
    return [str(meaning.get(index, "-")) for index in range(width)]


def _read_numbers(source: Source) -> dict[int, Values]:
    """The columns that hold numbers, with NaN for overflow codes. A file too long for a sweep has none."""
    width, preview = len(source.headings), source.preview
    used = [i for i in range(width) if sum(is_number(row[i]) for row in preview) > len(preview) / 2]
    pieces, rows, notes = [], 0, list(source.notes)
    try:
        for piece, _ in source.read(used) if used else ():
            pieces.append(piece)
            if (rows := rows + piece.shape[1]) > MAX_POINTS:
                return {}
    except InputError:
        return {}
    finally:
        source.notes[:] = notes  # Notes on columns that are only tried would mislead.
    if not rows:
        return {}
    values = np.concatenate(pieces, axis=1)
    values[find_overflows(values)] = np.nan
    return {index: column for index, column in zip(used, values, strict=True) if np.isfinite(column).any()}


def _axes(columns: dict[int, Values], named: Meaning, free: list[int]) -> list[Meaning]:
    """The ways in which the file may give its frequencies, the most usual first."""
    for quantities in (("frequency",), ("centre", "shift"), ("drive",)):
        axis = {index: name for index, name in named.items() if name.quantity in quantities}
        if len(axis) == len(quantities):
            return [
                {index: Name(name.quantity, name.mode, name.unit or "hz") for index, name in axis.items()}
            ]

    def oddness(index: int) -> tuple[bool, bool, bool, int]:
        values = columns[index][np.isfinite(columns[index])]
        step = np.median(abs(np.diff(values)))
        counts_from_zero = values[0] < 3 * step
        is_clock = _UNIX_TIME_S[0] < values[0] < _UNIX_TIME_S[1] and (np.diff(values) >= 0).all()
        # Where all else is equal, a time or a count comes before the frequency.
        return not _is_steady(values), bool(counts_from_zero), bool(is_clock), -index

    swept = [index for index in free if np.nanmedian(columns[index]) > 0 and _seldom_turns(columns[index])]
    return [{index: _HERTZ} for index in sorted(swept, key=oddness)[:2]]


def _seldom_turns(values: Values) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    moves = np.sign(steps[steps != 0])
    return moves.size > _RARELY * steps.size and np.count_nonzero(np.diff(moves)) <= _RARELY * moves.size


def _is_steady(values: Values) -> bool:
    """Whether the values keep one way for long, in steps much alike. A resonance's vary a hundredfold."""
    steps = abs(np.diff(values[np.isfinite(values)]))
    return _seldom_turns(values) and bool(np.quantile(steps, 0.9) < 3 * np.median(steps[steps > 0]))


def _is_count(values: Values) -> bool:
    """Whether it moves steadily and one way, as a clock does. A line in decibels is steady too, but turns."""
    steps = np.diff(values[np.isfinite(values)])
    return _is_steady(values) and bool((steps >= 0).all() or (steps <= 0).all())


def _keeps_units(meaning: Meaning, headings: Sequence[str]) -> bool:
    """Whether it agrees with headings that state decibels or an angle, such as `S21 (deg)`."""
    stated = {index: unit_of(headings[index]) for index in meaning}
    return all(
        stated[index][:2] == name.unit[:2]
        for index, name in meaning.items()
        if stated[index].startswith(("db", "deg", "rad"))
    )


def _is_level(values: Values) -> bool:
    """Whether a column holds a few positive values, each for a long run of points."""
    return bool((values > 0).all() and np.count_nonzero(np.diff(values)) < _RARELY * values.size)


def _signal_meanings(named: Meaning, free: list[int]) -> Iterator[list[Meaning]]:
    """Groups of meanings to try in turn. The amplitude alone comes last, as it also fits an X or a phase."""
    place = {name.quantity: index for index, name in named.items()}
    if "x" in place and "y" in place:
        yield [{index: named[index] for index in (place["x"], place["y"])}]
    if "amplitude" not in place and "phase" not in place:
        yield [meaning for pair in pairwise(free) for meaning in _pair_meanings(*pair)]

    def options(quantity: str, usual: Sequence[Name]) -> list[tuple[int, Name]]:
        if quantity not in place:
            return [(index, name) for index in free for name in usual]
        name = named[place[quantity]]
        return [(place[quantity], one) for one in ([name] if name.unit and name.scale else usual)]

    sizes, phases = options("amplitude", _SIZES), options("phase", _PHASES)
    yield [dict([size, phase]) for size in sizes for phase in phases if size[0] != phase[0]]
    yield [dict([size]) for size in sizes]


def _pair_meanings(first: int, second: int) -> list[Meaning]:
    polar = [{first: size, second: phase} for size in _SIZES for phase in _PHASES]
    return [{first: Name("x"), second: Name("y")}, *polar]


def _best(columns: dict[int, Values], meanings: list[Meaning]) -> Meaning | None:
    """The first of the meanings that no other clearly beats, if any fits."""
    shares = [_misfit(columns, meaning) for meaning in meanings]
    least = min(shares, default=math.inf)
    if least > _WORST_FIT:
        return None
    return next(one for one, share in zip(meanings, shares, strict=True) if share <= _CLEARLY * least)


def _misfit(columns: dict[int, Values], meaning: Meaning) -> float:
    for index, name in meaning.items():
        is_log_or_angle = name.unit == "db" or name.quantity == "phase"
        if is_log_or_angle and np.nanquantile(abs(columns[index]), 1 - _RARELY) < _LEAST_DECIBELS_OR_ANGLE:
            return math.inf
        if name.unit == "db" and np.nanmedian(abs(columns[index])) > _MOST_DECIBELS:
            return math.inf
    values = {name.quantity: name.to_si(columns[index]) for index, name in meaning.items()}
    frequency_hz = sum(values.get(quantity, 0) for quantity in ("frequency", "centre", "shift", "drive"))
    if "x" in values:
        signal = values["x"] + 1j * values["y"]
    elif np.nanquantile(values["amplitude"], _RARELY) < 0:
        return math.inf
    else:
        signal = values["amplitude"] * np.exp(1j * values.get("phase", 0))
    try:
        return misfit_share(frequency_hz, signal)
    except InputError:
        return math.inf
