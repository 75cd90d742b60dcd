"""The time of each sample of a trace: from a column of seconds, ticks or dates, or from the sample rate."""

import math
import re

import numpy as np

from akfcore.errors import InputError
from drivers.files.even_times import even_times
from drivers.files.guess import date_unit, guess_columns
from drivers.files.layout import Key, Layout
from drivers.files.source import LayoutError, Values
from drivers.files.wall_clock import (
    MINUTES_FIRST,
    ORDERS,
    AmbiguousDates,
    WallClock,
    has_date,
    has_time,
    is_stamp,
)

_CLOCKS_HZ = {"MFLI": 60e6, "HF2LI": 210e6, "UHFLI": 1.8e9}
# Each instrument's sample rates are its fastest, halved again and again. So the ticks between samples are a
# power of two times an odd number of its own: 70 ticks at 857 kSa/s, and 456 at 460 kSa/s. The UHFLI's
# odd number is 1, which says too little.
_INSTRUMENT_BY_ODD_TICKS = {35: "MFLI", 57: "HF2LI"}
# Times that move by less than this share of a sample time are mended without a note.
_SLIGHT = 0.01
# A stamp this many sample times outside its neighbours is a bad reading of the clock.
_STRAY_STEPS = 8
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00)?|12:00(:00)? AM)$")


def clock_keys(layout: Layout) -> list[Key]:
    """The columns that add up to the time, of which there may be none."""
    quantities = layout.first(("time",), ("timestamp",))
    times = layout.preview(quantities[0]) if quantities else []
    dates = layout.preview("date") if layout.has("date") else []
    wants_date = any(map(has_time, times)) and not any(map(has_date, times))
    # A column that is headed "Date" often has the time of day too, or just a spreadsheet's 00:00:00.
    if (wants_date or not times) and any(has_time(cell) and not _MIDNIGHT.search(cell) for cell in dates):
        quantities = ("date",)
    elif wants_date and any(map(has_date, dates)):
        quantities += ("date",)
    return [(quantity, 0) for quantity in quantities]


class Clock:
    """Gives the times of one pass through a file. `rate_hz` is known after the first piece.

    Times are the file's own, except that dates and ticks count from the first sample.
    """

    def __init__(self, layout: Layout, given_hz: float | None) -> None:
        self._layout, self._source, self._given_hz = layout, layout.source, given_hz
        self._keys = clock_keys(layout)
        cells = [cell for quantity, _ in self._keys for cell in layout.preview(quantity)]
        self._wall: WallClock | None = None
        if any(name and name.unit == MINUTES_FIRST for name in layout.names):
            self._source.stamps.minutes_first = True
        elif cells and all(re.fullmatch(r"\d+:\d\d", cell) for cell in cells):
            self._source.note(
                f"Times such as {cells[0]} were read as hours and minutes. If they are minutes and seconds, "
                f"name that column time_{MINUTES_FIRST}."
            )
        if any(map(is_stamp, cells)):
            order = next((name.unit for name in layout.names if name and name.unit in ORDERS), "")
            self._wall = WallClock(self._source.stamps, any(map(has_date, cells)), order)
        self.rate_hz = math.nan
        self._origin, self._tick_s, self._shift_s = 0.0, 1.0, 0.0
        self._count = self._strays = self._gaps = 0
        self._last_stamp_s = self._last_s = math.nan
        self._evened = False

    @property
    def is_wall(self) -> bool:
        return self._wall is not None

    @property
    def origin_s(self) -> float:
        """What the file's clock read at the time zero. For a wall clock, that is the time of day."""
        return self._origin * self._tick_s + self._shift_s + self._source.origin_s

    def times(self, values: dict[Key, Values], rows: int) -> tuple[Values, int]:
        """The times of the next rows, and how many samples were lost among them or just before."""
        stamps = self._stamps(values)
        if not self._count and not ((changes := np.diff(stamps[np.isfinite(stamps)])) > 0).any():
            if changes.any():
                raise InputError(
                    f"The time of {self._source.path.name} only falls. Sort its rows, earliest first."
                )
            self._use_given_rate()
        if self._keys:
            time_s = self._from_stamps(stamps)
        else:
            time_s = np.arange(self._count, self._count + rows) / self.rate_hz
        steps = np.diff(time_s, prepend=self._last_s) * self.rate_hz
        if (steps <= 0).any():
            raise self._disorder(time_s, steps)
        gaps = steps[steps > 1.5]
        self._count, self._gaps, self._last_s = self._count + rows, self._gaps + len(gaps), time_s[-1]
        return time_s, int((np.rint(gaps) - 1).sum())

    def finish(self) -> None:
        """Note what the pass has shown."""
        note = self._source.note
        if self._evened:
            note(
                "The timestamps are rounded or jittered, so the samples were given even times between them, "
                f"at {self.rate_hz:.6g} Sa/s. Pauses were kept."
            )
        if self._wall and self._wall.set_back:
            note("The clock went back an hour, as when summer time ends. The samples were taken to run on.")
        if self._strays:
            note(
                f"{self._strays:,} sample(s) had a stray timestamp or none, and were put between their "
                "neighbours."
            )
        if self._gaps > self._count / 50:
            note(
                f"The time has {self._gaps:,} gaps at {self.rate_hz:.6g} Sa/s, which count as lost samples. "
                "If the times were only rounded, skip them with --columns and give --rate."
            )

    def _stamps(self, values: dict[Key, Values]) -> Values:
        if not self._keys:
            return np.empty(0)
        stamps = sum((values[key] for key in self._keys[1:]), values[self._keys[0]])
        if self._wall is None:
            return stamps
        try:
            return self._wall.seconds(stamps)
        except AmbiguousDates as doubt:
            dated = self._keys[-1][0]
            raise LayoutError(
                f"{self._source.path.name} does not say whether the day or the month comes first, and "
                f"{doubt}. Name that column {dated}_dmy if the day does, or {dated}_mdy if the month does.",
                f"For the first, use: --columns={self._layout.spelt({dated: f'{dated}_dmy'})}",
            ) from None
        except ValueError as error:
            raise LayoutError(
                f"{self._source.path.name}: {error}.", "Correct the dates, or --columns."
            ) from None

    def _use_given_rate(self) -> None:
        rate_hz = self._given_hz or self._source.rate_hz
        if rate_hz is None:
            doubt = self._source.unreadable or guess_columns(self._source, "trace").doubt
            lack = "a time that does not rise, or under two samples" if self._keys else "no column of time"
            raise LayoutError(
                f"{self._source.path.name} has {lack}, so it needs the sample rate. {doubt}".strip(),
                "Give the samples per second with --rate.",
            )
        if self._keys:
            self._source.note(f"The time does not rise, so the samples were put at {rate_hz:g} Sa/s.")
        if self._source.rate_hz and abs(rate_hz / self._source.rate_hz - 1) > 0.01:
            self._source.note(
                f"The file states {self._source.rate_hz:g} Sa/s, but {rate_hz:g} was given and used."
            )
        self._keys, self.rate_hz = [], rate_hz

    def _from_stamps(self, stamps: Values) -> Values:
        if self._count:
            stamps_s = self._filled(np.append(self._last_stamp_s, (stamps - self._origin) * self._tick_s))
            shift_s = self._shift_s
            time_s = self._evened_times(stamps_s, self._last_s + shift_s)[1:] - shift_s
            stamps_s = stamps_s[1:]
        else:
            counts_from_start = self._find_scale(stamps[np.isfinite(stamps)])
            stamps_s = self._filled((stamps - self._origin) * self._tick_s)
            time_s = self._evened_times(stamps_s, None)
            self._shift_s = shift_s = time_s[0] if counts_from_start else 0.0
            time_s = time_s - shift_s
            self._measure_rate(time_s)
        self._evened |= bool(np.abs(time_s + shift_s - stamps_s).max() * self.rate_hz > _SLIGHT)
        self._last_stamp_s = stamps_s[-1]
        return time_s

    def _evened_times(self, stamps_s: Values, first_s: float | None) -> Values:
        # An instrument's own ticks are exact, so whatever they skip was lost.
        return stamps_s if self._source.from_labone else even_times(stamps_s, first_s)

    def _find_scale(self, stamps: Values) -> bool:
        """Find the first stamp and the length of a tick, and say whether times count from that stamp."""
        quantity = self._keys[0][0]
        unit = self._layout.name(quantity).unit
        likely = "" if unit or self._wall or self._source.from_labone else date_unit(stamps)
        # An instrument's ticks may be as many as a date's milliseconds, and then the user gives their rate.
        if likely not in ("", "s") and not (quantity == "timestamp" and self._given_hz):
            ticks = " If it counts an instrument's ticks, give the rate." if quantity == "timestamp" else ""
            raise LayoutError(
                f"The time of {self._source.path.name} has no unit, and {stamps[0]:.15g} may be a date "
                f"counted in {likely}. Name that column time_{likely} if it is, or else with its own "
                f"unit.{ticks}",
                f"For the first, use: --columns={self._layout.spelt({quantity: f'time_{likely}'})}",
            )
        if self._wall or unit == "days":
            self._origin = stamps[0]
        elif quantity == "timestamp":
            step = _usual_step(stamps)
            # An instrument's samples are at least 70 ticks apart.
            if np.mean(stamps == np.rint(stamps)) > 0.9 and not (likely == "s" and step < 70):
                self._origin, self._tick_s = stamps[0], 1 / self._clock_hz(step)
                return True
            self._source.note("No unit is given for the timestamp, so it was read as time_s.")
        return self.is_wall or unit == "days"

    def _clock_hz(self, step: float) -> float:
        """The rate of the clock whose ticks the stamps count, `step` of them for each sample."""
        if self._given_hz:
            # LabOne shows a rounded rate, and the instrument's clock is exact.
            clock_hz = self._given_hz * step
            return next((hz for hz in _CLOCKS_HZ.values() if abs(clock_hz / hz - 1) < 1e-3), clock_hz)
        ticks = round(step)
        odd_ticks = ticks // math.gcd(ticks, 2**62)
        if self._source.from_labone and ticks == step and odd_ticks in _INSTRUMENT_BY_ODD_TICKS:
            instrument = _INSTRUMENT_BY_ODD_TICKS[odd_ticks]
            self._source.note(
                f"The file does not give its clock's rate. A step of {ticks:,} ticks fits the {instrument} "
                f"alone, at {_CLOCKS_HZ[instrument] / step:.7g} Sa/s. If the rate was another, give --rate."
            )
            return _CLOCKS_HZ[instrument]
        rates = ", ".join(
            f"{hz / step:.7g} Sa/s on the {instrument}" for instrument, hz in _CLOCKS_HZ.items()
        )
        raise LayoutError(
            f"The timestamps of {self._source.path.name} count the ticks of a clock whose rate is not in the "
            f"file, so it needs the sample rate: {rates}.",
            "Give it with --rate.",
        )

    def _measure_rate(self, time_s: Values) -> None:
        self.rate_hz = float(f"{1 / _usual_step(time_s):.9g}")
        if self._given_hz and abs(self._given_hz / self.rate_hz - 1) > 0.01:
            self._source.note(
                f"The time column gives {self.rate_hz:g} Sa/s, so --rate {self._given_hz:g} was not used. "
                "To use it, skip that column with --columns."
            )

    def _filled(self, stamps_s: Values) -> Values:
        """A row with no time, or with a stray one, still is a sample: it goes between its neighbours."""
        steps_s = np.diff(stamps_s)
        if (steps_s >= 0).all():
            return stamps_s
        step_s = 1 / self.rate_hz if self._count else _usual_step(stamps_s)
        rising_s = steps_s[steps_s > 0]
        far_s = _STRAY_STEPS * (np.median(rising_s) if rising_s.size else step_s)
        is_stray = (np.minimum(steps_s[:-1], steps_s[1:]) < -far_s) & (steps_s[:-1] + steps_s[1:] >= 0)
        # Of the two stamps on either side of a step back, the stray one is that whose neighbours agree.
        is_stray &= steps_s[:-1] + steps_s[1:] < far_s
        known = np.isfinite(stamps_s) & ~np.pad(is_stray, 1)
        self._strays += int(np.sum(~known))
        nominal_s = step_s * np.arange(len(stamps_s))
        offset_s = np.interp(nominal_s, nominal_s[known], (stamps_s - nominal_s)[known])
        return np.where(known, stamps_s, nominal_s + offset_s)

    def _disorder(self, time_s: Values, steps: Values) -> LayoutError:
        row = int(np.argmax(steps < 0) if (steps < 0).any() else np.argmax(steps == 0))
        skipped = self._layout.spelt(dict.fromkeys(("time", "timestamp", "date"), "-"))
        # What follows a step back says nothing of the rate.
        rate_hz = 1 / _usual_step(time_s[:row]) if (steps[:row] > 0).any() and steps[row] else self.rate_hz
        return LayoutError(
            f"{self._source.path.name}: the time {'goes back to' if steps[row] else 'stays at'} "
            f"{time_s[row]:.12g} s at sample {self._count + row + 1:,}. If runs were joined, split the file "
            "there. If only the clock is wrong and no sample is lost, skip it and give the rate.",
            f"For that, use: --columns={skipped} --rate {rate_hz:.6g}",
        )


def _usual_step(stamps: Values) -> float:
    """The mean of the ordinary steps, which leaves gaps out."""
    steps = np.diff(stamps[np.isfinite(stamps)])
    typical = np.quantile(steps[steps > 0], 0.5, method="lower")
    return float(steps[(steps >= 0) & (steps < 1.5 * typical)].mean())
