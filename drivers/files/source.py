"""What every file format boils down to: named columns of numbers, read a piece at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError

MAX_COLUMNS = 256
MAX_SAMPLES = 10**10
PIECE_ROWS = 1 << 16
PREVIEW_ROWS = 200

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
    """`headings` are empty where the file has none. `preview` holds the first rows, as text."""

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

    @abstractmethod
    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        """Pieces of the shape (used columns, rows), each with the fraction of the file that is done."""

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def preview_of(columns: Sequence[Values]) -> list[list[str]]:
    """Columns of any lengths, as rows of text."""
    rows = min(PREVIEW_ROWS, max(map(len, columns), default=0))
    return [[f"{column[row]:.15g}" if row < len(column) else "" for column in columns] for row in range(rows)]
