"""Dates and times of day in the usual spellings, and the time that passes between them."""

import calendar
import re
from datetime import date

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

ORDERS = ("dmy", "mdy", "ymd")
MINUTES_FIRST = "mmss"
DAY_S = 86_400
_HOUR_S = 3600
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DATE = (
    rf"{_WEEKDAY}(?P<date>\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)(?:\d{{4}}|\d\d?)"
    rf"|\d\d?\.?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?|{_MONTH} +\d\d?(?:,? +\d{{4}})?)"
)
_TIME = (
    r"(?P<first>\d{1,3}):(?P<second>\d\d)(?::(?P<third>\d\d?))?(?P<fraction>[.,]\d+|:\d{3})?"
    r" *(?P<half>[ap])?(?:\.?m\.?)?"
    r"(?: *(?:z|utc|gmt))?(?: *(?P<zone>[-+]\d\d)(?::?(?P<zone_minutes>\d\d))?)?(?: +(?P<year>\d{4}))?"
)
_STAMP = re.compile(rf"(?:{_DATE})?(?:(?:^|[t_]|,? +){_TIME})?", re.IGNORECASE)
_ENDS_IN_SECONDS = re.compile(r":\d\d:$")
# A cell's number holds its date's place in a list, and its seconds, which stay well under half of this.
_DATE_STRIDE = 1e6
# A clock that seems to go back by an hour, or by twelve, is taken to have run on if it is this close to that.
_RUNS_ON_S = 600


class AmbiguousDates(Exception):
    """The time between two dates depends on which of their numbers is the day."""


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    return bool(cell and _STAMP.fullmatch(cell))


def has_date(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return bool(match and match["date"])


def has_time(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return bool(match and match["first"])


class Stamps:
    """Turns cells into numbers. A date's number and a time's add up to that of both in one cell.

    What a date means may show only much later in the file, so its number just points into `dates`.
    `05:09` is hours and minutes, unless `minutes_first` is set.
    """

    def __init__(self) -> None:
        self.dates: list[str] = []
        self.minutes_first = False
        self._places: dict[str, int] = {}
        self._minute, self._minute_number = "", 0.0

    def number(self, cell: str) -> float:
        """Raises ValueError for a cell that is neither a date nor a time."""
        cell = cell.strip()
        # Most rows are in the same minute as the one before, and need no pattern.
        if self._minute and cell.startswith(self._minute):
            seconds = cell[len(self._minute) :]
            if seconds.replace(".", "", 1).isdigit():
                return self._minute_number + float(seconds)
        match = _STAMP.fullmatch(cell)
        if not match or not (match["date"] or match["first"]):
            raise ValueError(cell)
        number = _seconds(match, self.minutes_first) if match["first"] else 0.0
        if match["date"]:
            spelling = " ".join(filter(None, (match["date"], match["year"])))
            if spelling not in self._places:
                self._places[spelling] = len(self.dates)
                self.dates.append(spelling)
            number += self._places[spelling] * _DATE_STRIDE
        minute = cell.rstrip("0123456789.")
        if (
            _ENDS_IN_SECONDS.search(minute)
            and not (match["fraction"] or "").startswith(":")
            and not match["zone"]
        ):
            self._minute, self._minute_number = minute, round(number - float(cell[len(minute) :]))
        return number


class WallClock:
    """Turns the numbers from `Stamps` into seconds, one piece of a file after another.

    `order` is one of `ORDERS`, or empty to let the dates show it. `set_back` says whether the clock was seen
    to go back an hour, as it does when summer time ends.
    """

    def __init__(self, stamps: Stamps, dated: bool, order: str = "") -> None:
        self._dates, self._dated = stamps.dates, dated
        self._orders = [order] if order else list(ORDERS)
        self._days: dict[int, int] = {}
        self._date, self._of_day_s = -1, 0.0
        self._last_s, self._added_s = np.nan, 0.0
        self.set_back = False

    def seconds(self, numbers: Values) -> Values:
        """Seconds from the first midnight. Raises `AmbiguousDates`, or ValueError for a date that is none."""
        known = np.isfinite(numbers)
        time_s = np.full(len(numbers), np.nan)
        if known.any():
            time_s[known] = self._unwrapped(
                self._with_days(numbers[known]) if self._dated else numbers[known]
            )
        return time_s

    def _with_days(self, numbers: Values) -> Values:
        places = np.rint(numbers / _DATE_STRIDE).astype(int)
        of_day_s = numbers - places * _DATE_STRIDE
        for row in np.flatnonzero(np.diff(places, prepend=self._date)):
            place, before_s = int(places[row]), of_day_s[row - 1] if row else self._of_day_s
            if place not in self._days:
                runs_on = of_day_s[row] + DAY_S - before_s < _HOUR_S
                self._days[place] = (
                    self._days[self._date] + self._days_to(place, runs_on) if self._days else 0
                )
            self._date = place
        self._of_day_s = of_day_s[-1]
        days = np.zeros(len(self._dates))
        days[list(self._days)] = list(self._days.values())
        return days[places] * DAY_S + of_day_s

    def _days_to(self, place: int, runs_on: bool) -> int:
        """Days from the last date to a new one. `runs_on` says that the time of day just passed midnight."""
        last, new = self._dates[self._date], self._dates[place]
        days = {}
        for order in self._orders:
            start, end = _date(last, order), _date(new, order)
            if start and end:
                days[order] = (end - start).days
        if not days:
            raise ValueError(f"{last!r} and {new!r} are not both dates, in the order of those before them")
        # Time does not go back, and a clock that runs on through midnight has not paused for just a month.
        likely = {order: count for order, count in days.items() if count == 1 and runs_on}
        days = likely or {order: count for order, count in days.items() if count >= 0} or days
        # With a year of two digits, one order would turn a pause of a day into one of a year.
        days = {order: count for order, count in days.items() if count < 365} or days
        if len(set(days.values())) > 1:
            choices = " or ".join(f"{count} ({order})" for order, count in days.items())
            raise AmbiguousDates(f"from {last} to {new} the days number {choices}")
        self._orders = list(days)
        return days[self._orders[0]]

    def _unwrapped(self, time_s: Values) -> Values:
        """Undo the jumps back at midnight, at one o'clock on a 12-hour clock, and when summer time ends."""
        back_s = -np.diff(time_s, prepend=self._last_s)
        added_s = np.zeros(len(time_s))
        if not self._dated:
            added_s[back_s > _HOUR_S] = DAY_S
        for period_s in (_HOUR_S,) if self._dated else (_HOUR_S, 12 * _HOUR_S):
            added_s[(back_s <= period_s) & (back_s > period_s - _RUNS_ON_S)] = period_s
        self.set_back |= bool((added_s == _HOUR_S).any())
        total_s = self._added_s + np.cumsum(added_s)
        self._last_s, self._added_s = time_s[-1], total_s[-1]
        return time_s + total_s


def _seconds(match: re.Match[str], minutes_first: bool) -> float:
    """The time of day, in UTC if the cell gives its zone."""
    fraction = float("0." + match["fraction"][1:]) if match["fraction"] else 0.0
    first, second = int(match["first"]), int(match["second"])
    if match["third"] is None and (match["fraction"] or minutes_first):
        return 60 * first + second + fraction  # A spreadsheet shows fine times as minutes and seconds.
    if match["half"]:
        first = first % 12 + (12 if match["half"].lower() == "p" else 0)
    zone_s = 0
    if match["zone"]:
        zone_s = abs(int(match["zone"])) * _HOUR_S + 60 * int(match["zone_minutes"] or 0)
        zone_s *= -1 if match["zone"].startswith("-") else 1
    return first * _HOUR_S + 60 * second + int(match["third"] or 0) + fraction - zone_s


def _date(spelling: str, order: str) -> date | None:
    """The date if its numbers are in this order. A month's name or a year of four digits overrules that."""
    parts = re.findall(r"\d+|[a-z]+", spelling.lower())
    if len(parts) == 2:
        parts.append("2000")  # A leap year, so that every day exists.
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not (parts[0] + parts[1]).isdigit():
        order = "dmy" if parts[0].isdigit() else "mdy"
    elif order == "ymd" and len(parts[2]) == 4:
        return None
    fields = dict(zip(order, parts, strict=True))
    month = int(fields["m"]) if fields["m"].isdigit() else _MONTHS.index(fields["m"][:3]) + 1
    year, day = int(fields["y"]), int(fields["d"])
    if year < 100:
        year += 2000
    return (
        date(year, month, day)
        if 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
        else None
    )
