"""What the columns of a file may mean. A guess is offered only if the first rows bear it out.

Every test rests on medians, so that no single reading can change what a column is taken to be.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from akfcore.readings import find_overflows
from drivers.files.dialect import is_number
from drivers.files.labone import signal_in_file_name
from drivers.files.names import TIME_QUANTITIES, USUAL_UNITS, Name, is_derived, is_i_or_q, parse_name
from drivers.files.source import Source, Values
from drivers.files.wall_clock import has_date, has_time

Purpose = Literal["trace", "sweep"]
SKIP = "-"

_LARGEST_PHASE = 360
# The middle half of a resonance's readings spans less than this share of it.
_STEADY_SHARE = 0.05
# A lock-in's noise is much the same in every direction of the x, y plane: within this factor.
_ROUND_NOISE = 4
# A lock-in's inputs take a few volts.
_LARGEST_SIGNAL_V = 10
# A counter's time intervals are a second at most, with a noise of microseconds at most. No PLL is that quiet.
_LONGEST_INTERVAL_S, _INTERVAL_NOISE_S = 1.5, 1e-5
# The years 2001 to 2100 in Unix time, and as the day numbers of a spreadsheet and of MATLAB.
_UNIX_S = (1e9, 4.1e9)
_DAY_NUMBERS = ((36_892, 73_051), (730_852, 767_011))
_SWEEP = "Its frequency moves steadily one way. If it is a sweep, open it as one (fit-sweep)."
_OWN_TIMES = (
    "Its modes have times of their own. Save each in a file of its own, and give them with --as-modes."
)
_INTERVALS = (
    "Its values look like time intervals or periods in seconds (phase data), which are not frequencies. From "
    "time errors x, τ apart, save f0·(1 + Δx/τ) as frequency_hz; from periods, save 1/x. If they are "
    "fractional frequencies y, save f0·(1 + y)."
)


@dataclass(frozen=True)
class Guess:
    """`names` has one name for each column, as --columns takes it. If `fits`, they read the file.

    `doubt` is a sentence on why nothing fits, where there is more to say than that.
    """

    names: list[str]
    fits: bool
    needs_rate: bool = False
    doubt: str = ""


def guess_columns(source: Source, purpose: Purpose) -> Guess:
    if purpose == "trace":
        return _TraceGuesser(source).guess()
    # The fit that checks a sweep's columns is slow to import.
    from drivers.files.sweep_columns import guess_sweep_columns

    headed = heading_names(source)
    names = guess_sweep_columns(source, headed)
    return Guess(names or [str(name) if name else SKIP for name in headed], names is not None)


def heading_names(source: Source) -> list[Name | None]:
    """What the file's own headings say."""
    names = [parse_name(heading) for heading in source.headings]
    headings = [heading.lower() for heading in source.headings]
    if "chunk" in headings and source.from_labone:
        if "value" in headings:
            index = headings.index("value")
            names[index] = signal_in_file_name(source, _numbers(source, index))
            return names
        # In its demodulator CSV, the frequency and the phase are the oscillator's.
        own = {"frequency": Name("drive", unit="hz"), "phase": None}
        return [own.get(name.quantity, name) if name else None for name in names]
    # Beside a column of seconds, a wall clock is only for the reader's eye.
    times = [index for index, name in enumerate(names) if name and name.quantity == "time"]
    if not all(map(source.holds_stamps, times)):
        for index in filter(source.holds_stamps, times):
            names[index] = None
    for index, (name, heading) in enumerate(zip(names, headings, strict=True)):
        if name and is_i_or_q(heading) and not _has_partner(name, names):
            names[index] = None
    # What was saved from a plot has its axes as x and y.
    plotted = [names.index(name) for name in (Name("x"), Name("y")) if name in names]
    if not times and [_is_axis(_numbers(source, index)) for index in plotted] == [True, False]:
        names = [None if index in plotted else name for index, name in enumerate(names)]
    # Beside a shift, a frequency that never moves is what it counts from, as in `f0` and `df`.
    if any(name and name.quantity == "shift" and _moves(source, index) for index, name in enumerate(names)):
        for index, name in enumerate(names):
            if name and name.quantity == "frequency" and _stands_still(_numbers(source, index)):
                names[index] = replace(name, quantity="centre")
    return names


def date_unit(stamps: Values) -> str:
    """The unit in which these stamps would be dates of this century, if there is one."""
    usual, step = np.median(stamps), _step(stamps)
    # Readings a quarter of an hour apart are still a hundredth of a day.
    if step < 0.01 and any(first < usual < last for first, last in _DAY_NUMBERS):
        return "days"
    units = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
    return next((unit for unit, per_s in units.items() if _UNIX_S[0] < usual / per_s < _UNIX_S[1]), "")


def is_lone_frequency(source: Source) -> bool:
    """Whether the file is one column that can only be a resonance."""
    return not any(cell for row in source.preview for cell in row[1:]) and _is_resonance(_numbers(source, 0))


class _TraceGuesser:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._names = heading_names(source)
        numbers = {index: _numbers(source, index) for index in range(len(self._names))}
        self._columns = {index: values for index, values in numbers.items() if values.size > 1}
        self._doubt = self._settle_repeats()
        for index, name in enumerate(self._names):
            is_stamp = name and name.quantity in TIME_QUANTITIES and source.holds_stamps(index)
            if name and not is_stamp and (index not in self._columns or name in self._names[:index]):
                self._names[index] = None
            elif name and name.scale is None and not is_stamp:
                self._names[index] = None  # A unit that is not known is no reason to take another.
            elif name and not name.unit and not is_stamp and (unit := self._date_unit(index, name)):
                self._names[index] = Name("time", unit=unit)
            elif name and not name.unit and not is_stamp:
                self._names[index] = Name(name.quantity, name.mode, USUAL_UNITS.get(name.quantity, ""))

    def guess(self) -> Guess:
        timed = self._has("time", "timestamp") or self._find_time()
        if not self._has("x", "y", "amplitude", "phase", "frequency", "shift"):
            self._find_signals()
        self._find_phase_units()
        found = {name.quantity for name in self._names if name}
        signal = {"x", "y"} <= found or "phase" in found
        fits = signal or (bool(found & {"frequency", "shift"}) and not found & {"x", "y"})
        fits &= not any(name and name.quantity == "phase" and not name.unit for name in self._names)
        names = [str(name) if name else SKIP for name in self._names]
        if not timed and self._is_swept():
            return Guess(names, False, doubt=_SWEEP)
        if self._doubt:
            return Guess(names, False, doubt=self._doubt)
        doubt = _INTERVALS if not fits and self._holds_intervals() else ""
        return Guess(names, fits, not timed and not self._source.rate_hz, doubt)

    def _settle_repeats(self) -> str:
        """Each mode may repeat the same headings, its time among them. Returns a doubt, if one is left."""
        for quantity in ("frequency", "shift"):
            logs = self._named(quantity)
            if len(logs) > 1 and len(set(logs.values())) == 1:
                for number, (index, name) in enumerate(logs.items(), 1):
                    self._names[index] = replace(name, mode=number)
        times = self._named("time") or self._named("timestamp")
        for index in list(times)[1:]:
            self._names[index] = None
        is_for_each = len(times) == len(self._named("frequency") or self._named("shift"))
        differ = any(len({row[index] for index in times}) > 1 for row in self._source.preview)
        return _OWN_TIMES if is_for_each and differ else ""

    def _named(self, quantity: str) -> dict[int, Name]:
        return {index: name for index, name in enumerate(self._names) if name and name.quantity == quantity}

    def _date_unit(self, index: int, name: Name) -> str:
        may_be_date = name.quantity in TIME_QUANTITIES and not self._source.from_labone
        return date_unit(self._columns[index]) if may_be_date else ""

    def _has(self, *quantities: str) -> bool:
        return any(name and name.quantity in quantities for name in self._names)

    def _free(self, *units: str) -> list[int]:
        """The columns with no meaning yet, and no unit but one of these. LabOne's all have their meaning."""
        return [
            index
            for index in self._columns
            if not self._names[index]
            and not parse_name(self._source.headings[index])
            and not is_derived(self._source.headings[index])
            and not self._source.from_labone
            and _stated_unit(self._source.headings[index]) in ("", *units)
        ]

    def _find_time(self) -> bool:
        rising = [index for index in self._free("s", "ms") if _rises(self._columns[index])]
        # A column that counts the rows is the time only if nothing else is.
        counts = [
            index
            for index in rising
            if self._columns[index][0] in (0, 1) and _step(self._columns[index]) == 1
        ]
        rising = [index for index in rising if index not in counts]
        middle = self._source.preview[len(self._source.preview) // 2] if self._source.preview else ()
        clocks = [index for index, cell in enumerate(middle) if has_time(cell)]
        if clocks and not rising:
            self._names[clocks[0]] = Name("time")
            dates = [index for index, cell in enumerate(middle) if has_date(cell)]
            if dates and clocks[0] not in dates:
                self._names[dates[0]] = Name("date")
        elif (rising or counts) and len(self._columns) > 1:
            index = (rising or counts)[0]
            unit = _stated_unit(self._source.headings[index]) or date_unit(self._columns[index]) or "s"
            self._names[index] = Name("time", unit=unit)
        return self._has("time")

    def _find_signals(self) -> None:
        free = [index for index in self._free("hz", "v") if not _rises(self._columns[index])]
        resonances = [index for index in free if _is_resonance(self._columns[index])]
        others = [index for index in free if index not in resonances and _noise(self._columns[index])]
        # A count that only falls is no lock-in's output.
        outputs = [self._columns[index] for index in others[:2] if not _rises(-self._columns[index])]
        pair = _lock_in_names(*outputs) if len(outputs) == 2 else None
        # A resonance with noise of its own is a log. Beside a lock-in's signal, a quiet one is the drive.
        logged = [index for index in resonances if _noise(self._columns[index])]
        if pair and not logged:
            self._names[others[0]], self._names[others[1]] = pair
            if len(resonances) == 1:
                self._names[resonances[0]] = Name("drive", unit="hz")
        elif resonances:
            modes = logged or resonances
            for number, index in enumerate(modes, 1):
                self._names[index] = Name("frequency", number if len(modes) > 1 else None, "hz")
        elif len(others) == 1 and _is_shift(self._columns[others[0]]):
            self._names[others[0]] = Name("shift", unit="hz")

    def _find_phase_units(self) -> None:
        for index, name in enumerate(self._names):
            if name and name.quantity == "phase" and not name.unit:
                phase = self._columns[index]
                sizes = [
                    i
                    for i, n in enumerate(self._names)
                    if n and (n.quantity, n.mode) == ("amplitude", name.mode)
                ]
                units = _phase_units(self._columns[sizes[0]], phase) if sizes else []
                units = ["deg"] if 2 * math.pi < _size(phase) <= _LARGEST_PHASE else units
                self._names[index] = Name("phase", name.mode, units[0] if len(units) == 1 else "")

    def _is_swept(self) -> bool:
        return any(_rises(sign * self._columns[i]) for i in self._named("frequency") for sign in (1, -1))

    def _holds_intervals(self) -> bool:
        left = [
            index for index in self._columns if not self._names[index] and not _rises(self._columns[index])
        ]
        left = left or [index for index in self._columns if not self._names[index]]
        if len(left) != 1:
            return False
        values, unit = self._columns[left[0]], _stated_unit(self._source.headings[left[0]])
        quiet = _size(values) < _LONGEST_INTERVAL_S and 0 < _noise(values) < _INTERVAL_NOISE_S
        return unit in ("s", "ms", "us", "ns", "ps") or (quiet and not unit and not self._source.from_labone)


def _lock_in_names(first: Values, second: Values) -> tuple[Name, Name] | None:
    """The one reading of two columns under which their noise is round, if there is just one."""
    fitting = [(Name("amplitude"), Name("phase", unit=unit)) for unit in _phase_units(first, second)]
    if max(_size(first), _size(second)) < _LARGEST_SIGNAL_V and _alike(_noise(first), _noise(second)):
        fitting.append((Name("x"), Name("y")))
    return fitting[0] if len(fitting) == 1 else None


def _phase_units(amplitude: Values, phase: Values) -> list[str]:
    """Those in which the phase's noise matches the amplitude's."""
    level = float(np.median(amplitude))
    if np.quantile(amplitude, 0.05, method="higher") <= 0:
        return []
    return [
        unit
        for unit, radians in (("rad", 1), ("deg", math.pi / 180))
        if _size(phase) * radians <= 2 * math.pi
        and _alike(_noise(amplitude), level * _noise(phase) * radians)
    ]


def _alike(first: float, second: float) -> bool:
    return 0 < max(first, second) < _ROUND_NOISE * min(first, second)


def _is_resonance(values: Values) -> bool:
    """Hundreds cannot be a phase or volts, and a time would rise."""
    values = values[values != 0]
    if not values.size:
        return False
    low, usual, high = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
    return bool(usual > _LARGEST_PHASE and high - low < _STEADY_SHARE * usual) and not _rises(values)


def _is_shift(values: Values) -> bool:
    """A lone column that is far too noisy for seconds."""
    return _noise(values) > 100 * _INTERVAL_NOISE_S


def _rises(values: Values) -> bool:
    """Whether it moves on as a time does, though perhaps rounded, or with a stray value."""
    steps = np.diff(values)
    if len(steps) < 10:
        return bool(steps.size and (steps > 0).all() and steps.max() < 2 * steps.min())
    # A counter that drifts up through its last digit rises too, but only a few times, and falls back as well.
    return bool(np.sum(steps < 0) <= 1 and np.sum(steps > 0) >= max(5, len(steps) / 25))


def _is_axis(values: Values) -> bool:
    """Whether it rises in even steps, as no measured signal does."""
    return _rises(values) and _noise(values) < 0.01 * _step(values)


def _has_partner(name: Name, names: list[Name | None]) -> bool:
    """Whether there is a y for this x, or an x for this y, in the same kind of unit."""
    wanted = ("y" if name.quantity == "x" else "x", name.mode, name.unit[-1:])
    return any(other and (other.quantity, other.mode, other.unit[-1:]) == wanted for other in names)


def _moves(source: Source, index: int) -> bool:
    return len({row[index] for row in source.preview}) > 1


def _stands_still(frequency: Values) -> bool:
    """Whether it is one value, apart from dropouts."""
    usual = np.median(frequency) if frequency.size else 0
    is_far = np.abs(frequency - usual) > _STEADY_SHARE * abs(usual)
    return bool(np.all(is_far | (frequency == usual)) and 2 * is_far.sum() < max(frequency.size, 1))


def _step(values: Values) -> float:
    return float(np.median(np.diff(values)))


def _size(values: Values) -> float:
    return float(np.quantile(np.abs(values), 0.9, method="lower"))


def _noise(values: Values) -> float:
    """The usual size of a step, apart from any steady drift."""
    steps = np.diff(values)
    return float(np.quantile(np.abs(steps - np.median(steps)), 0.75, method="lower"))


def _stated_unit(heading: str) -> str:
    unit = re.search(
        r"[(\[]\s*([^\W\d_][^()\[\]]*|°.*)[)\]]|[_/](s|[mnup]s|hz|v)$", heading.lower().replace("μ", "u")
    )
    return (unit[1] or unit[2]).strip() if unit else ""


def _numbers(source: Source, index: int) -> Values:
    cells = [row[index] for row in source.preview if is_number(row[index])]
    values = np.array([cell.replace(",", ".") for cell in cells], np.float64)
    return values[np.isfinite(values) & ~find_overflows(values)]
