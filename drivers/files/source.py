"""What every file format boils down to: named columns of numbers, read a piece at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from drivers.files.wall_clock import Stamps, is_stamp

MAX_COLUMNS = 256
MAX_SAMPLES = 10**10
PIECE_ROWS = 1 << 16
PREVIEW_ROWS = 200
_STAMP_ROWS = 15

Values = NDArray[np.float64]


class LayoutError(InputError):
    """The file can be read once the user names its columns, or gives a value that it lacks.

    `remedy` speaks of the command line's options, so a dialog shows `cause` alone.
    """

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class Source(ABC):
    """`headings` are empty where the file has none. `preview` holds the first rows, as text.

    `rate_hz` is the sample rate, where the file states one. `origin_s` is what was taken off its times
    to keep their precision. A column of dates or times of day is read as
    the numbers that `stamps` gives. `unreadable` is a sentence on what else the file holds that could not
    be read, for any refusal to give.
    """

    def __init__(self, path: Path, headings: Sequence[str], preview: Sequence[Sequence[str]]) -> None:
        if len(headings) > MAX_COLUMNS:
            raise InputError(
                f"{path.name} has {len(headings)} columns, and the limit is {MAX_COLUMNS}. "
                "Save one sample on each row."
            )
        self.path = path
        self.headings = tuple(headings)
        self.preview = preview
        self.notes: list[str] = []
        self.rate_hz: float | None = None
        self.origin_s = 0.0
        self.stamps = Stamps()
        self.unreadable = ""
        self.from_labone = {"chunk", "timestamp"} <= {heading.lower() for heading in headings}

    @abstractmethod
    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        """Pieces of the shape (used columns, rows), each with the fraction of the file that is done."""

    def holds_stamps(self, index: int) -> bool:
        """Whether a column has dates or times of day."""
        rows = self.preview[:_STAMP_ROWS]
        return sum(is_stamp(row[index]) for row in rows) > sum(bool(row[index]) for row in rows) / 2

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


class Columns(Source):
    """Columns of equal length that are small enough to hold."""

    def __init__(self, path: Path, headings: Sequence[str], columns: Sequence[Values]) -> None:
        super().__init__(path, headings, preview_of(columns))
        self._columns = columns

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        rows = len(self._columns[0])
        for start in range(0, rows, PIECE_ROWS):
            piece = np.array([self._columns[index][start : start + PIECE_ROWS] for index in used], np.float64)
            yield piece, (start + piece.shape[1]) / rows


# The tables of a file by name, each opened only when it is wanted. Most files have one, with no name.
Tables = dict[str, Callable[[], Source]]


def check_rows(path: Path, lengths: dict[str, int]) -> int:
    """The one length of the columns, which are given by their headings."""
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{heading} has {length:,}" for heading, length in lengths.items())
        raise LayoutError(
            f"The columns of {path.name} are not of equal length: {listed}.",
            "Skip those that do not belong with --columns, or save them again.",
        )
    rows = max(lengths.values(), default=0)
    if rows > MAX_SAMPLES:
        raise InputError(f"{path.name} has {rows:,} samples, and the limit is {MAX_SAMPLES:,}.")
    return rows


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"Cannot read {path.name}: it is damaged or cut short, or another program still has it open "
        f"({error})."
    )


def seconds_since(dates: Any, origin: np.datetime64) -> Values:
    return (dates - origin) / np.timedelta64(1, "s")


def preview_of(columns: Sequence[Any]) -> list[list[str]]:
    """Columns of any lengths, as rows of text."""
    texts = [
        [cell.strip() if isinstance(cell, str) else f"{cell:.15g}" for cell in column[:PREVIEW_ROWS]]
        for column in columns
    ]
    return [list(row) for row in zip_longest(*texts, fillvalue="")]
