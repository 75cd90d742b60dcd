"""LabVIEW's measurement files (.lvm): a table in segments, whose units and time step stand above it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from drivers.files.dialect import is_number, split
from drivers.files.names import with_unit
from drivers.files.table import Table

_NAMES = "X_Value"
_SEGMENT_KEY = re.compile(
    rf"\W*({_NAMES}|Channels|Samples|Date|Time|[XY]_Unit_Label|[XY]_Dimension|X0|Delta_X|End_of_Header)\b"
)


def is_lvm(head: str) -> bool:
    return bool(re.match(r"\W*LabVIEW Measurement", head) and _NAMES in head)


class LvmFile(Table):
    """The column of times is empty if LabVIEW was told to write none. The step then gives the rate."""

    def __init__(self, path: Path, width: int | None, head: str) -> None:
        lines = head.split("\n")
        self._start = next(number for number, line in enumerate(lines, 1) if _NAMES in line)
        delimiter = next((mark for mark in "\t;," if mark in lines[self._start - 1]), "\t")
        self._DELIMITERS = (delimiter,)
        rows = [split(line, delimiter) for line in lines[: self._start]]
        self._stated = {key: cells for key, *cells in rows}
        self._names = rows[-1]
        super().__init__(path, width)
        if not any(row[0] for row in self.preview):
            self.headings = ("no time", *self.headings[1:])
            steps = {cell.replace(",", ".") for cell in self._stated.get("Delta_X", ()) if is_number(cell)}
            with suppress(ValueError, ZeroDivisionError):
                (step,) = steps
                self.rate_hz = 1 / abs(float(step))
                self.note(
                    f"With no times, the step of {float(step):g} s gave the rate. That may be rounded, "
                    "and shows no pause. If that is wrong, give --rate."
                )

    def _pieces(self, span: range) -> Iterator[tuple[int, list[str], float]]:
        """With the headers blanked, since each segment may repeat them."""
        for first, lines, done in super()._pieces(span):
            rows = [
                "" if number < self._start or _SEGMENT_KEY.match(line) else line
                for number, line in enumerate(lines, first)
            ]
            yield first, rows, done

    def _find_headings(self, head: list[str], first: int) -> tuple[list[str], int]:
        def stated(key: str, column: int) -> str:
            # A channel's details stand in its own column, and the key takes the first.
            cells = self._stated.get(key, [])
            return cells[column - 1] if column <= len(cells) else ""

        headings = []
        for column, name in enumerate(self._names):
            if name == _NAMES:
                axis = stated("X_Dimension", column + 1) or "Time"
                unit = stated("X_Unit_Label", column + 1) or {"Time": "s", "Frequency": "Hz"}.get(axis, "")
                headings.append(with_unit(axis, unit))
            else:
                headings.append(with_unit(name, stated("Y_Unit_Label", column)))
        width = len(self._dialect.numeric)
        return (headings + [""] * width)[:width], self._start
