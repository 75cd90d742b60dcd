"""Delimited text: find the table in a file, then stream its numbers."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from akfcore.errors import InputError
from drivers.files.dialect import Dialect, candidates, is_comment, is_missing, is_number, split
from drivers.files.names import is_unit, parse_name, with_unit
from drivers.files.source import PREVIEW_ROWS, LayoutError, Source, Values
from drivers.files.text import open_text
from drivers.files.wall_clock import has_time

MAX_FILE_GB = 500
MAX_LINE_CHARACTERS = 100_000
MAX_PREAMBLE_LINES = 5000
_PIECE_CHARACTERS = 1 << 20
# The start of a file is read three times: for its rate, for its noise, and to track it. This much is parsed
# once.
_KEPT_VALUES = 2_000_000
_WHOLE_FILE = range(sys.maxsize)
_TWO_COMMAS = "If commas mark both decimals and columns, save it again with semicolons"


class Table(Source):
    """The table in the lines `span` of a text file. `width` is the number of columns that the user named."""

    # None stands for any run of spaces.
    _DELIMITERS: tuple[str | None, ...] = ("\t", ";", ",", "|", None)

    def __init__(self, path: Path, width: int | None = None, span: range = _WHOLE_FILE) -> None:
        self.path, self._span = path, span
        self._parsed: dict[tuple[int, ...], Values] = {}
        head: list[str] = []
        for _, lines, _ in self._pieces(span):
            head += lines
            if len(head) > MAX_PREAMBLE_LINES:
                break
        head = head[: MAX_PREAMBLE_LINES + PREVIEW_ROWS]
        self._dialect, first = self._find_rows(head, width)
        headings, start = self._find_headings(head, first)
        self._span = range(span.start + start, span.stop)
        self._preamble = {line.strip() for line in head[:start]}
        rows = [line for line in head[first : first + PREVIEW_ROWS] if self._dialect.is_row(line)]
        preview = [
            (split(row, self._dialect.delimiter) + [""] * len(headings))[: len(headings)] for row in rows
        ]
        super().__init__(path, headings, preview)
        self._stamped = {index for index in range(len(headings)) if self.holds_stamps(index)}
        self._check_commas(width)
        if sum(bool(re.match(r"\s*[-+]?\d[-+.,;:\deE\s]*$", line)) for line in head[:start]) > 3:
            self.note(f"The table starts on line {self._span.start + 1}. The numbers above it were left out.")

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        recent: list[str] = []
        for number, lines, done in self._pieces(self._span):
            recent = recent[-PREVIEW_ROWS:] + lines[-PREVIEW_ROWS:]
            if done == 1:
                self._trim_end(lines, recent)
            key = (number, len(lines), *used)
            values = self._parsed.get(key)
            if values is None:
                values = self._parse_fast(lines, used)
            if values is None:
                values = self._parse_with_care(lines, used, number)
            if done < 1 and sum(kept.size for kept in self._parsed.values()) < _KEPT_VALUES:
                self._parsed[key] = values
            yield values.copy(), done

    def _pieces(self, span: range) -> Iterator[tuple[int, list[str], float]]:
        """Runs of lines, with the index of the first. A file that ends a line ends with an empty one."""
        with open_text(self.path) as stream:
            size = self.path.stat().st_size
            if size > MAX_FILE_GB * 1e9:
                raise InputError(f"{self.path.name} is over the limit of {MAX_FILE_GB} GB. Split it.")
            number, text = 0, stream.read(_PIECE_CHARACTERS)
            while text and number < span.stop:
                following = stream.read(_PIECE_CHARACTERS)
                # A crash can leave zeros at the end of a file, and DOS leaves Ctrl-Z.
                lines = (text if following else text.rstrip("\0\x1a")).split("\n")
                if max(map(len, lines)) > MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.path.name} has a line of over {MAX_LINE_CHARACTERS:,} characters. "
                        "Save one sample on each row."
                    )
                text = lines.pop() + following if following else ""
                if wanted := lines[max(span.start - number, 0) : span.stop - number]:
                    done = min(stream.buffer.tell() / size, 0.999) if text else 1.0
                    yield max(number, span.start), wanted, done
                number += len(lines)

    def _find_rows(self, head: list[str], width: int | None) -> tuple[Dialect, int]:
        """The dialect of the last lines of the head, and the first line of a run that keeps to it."""
        filled = [index for index, line in enumerate(head) if re.search(r"\w", line) and not is_comment(line)]
        starts = []
        for dialect in candidates([head[index] for index in filled[-PREVIEW_ROWS:]], self._DELIMITERS):
            # One row of numbers may be a detail in the preamble, but three in a run are the table.
            runs = (filled[at : at + length] for length in (3, 1) for at in range(len(filled)))
            if run := next((run for run in runs if all(dialect.is_row(head[i]) for i in run)), None):
                starts.append((dialect, run[0]))
        if not starts:
            raise InputError(
                f"{self.path.name} has no rows of numbers in its first {MAX_PREAMBLE_LINES} lines. "
                "Part the cells by commas, semicolons, tabs or spaces, and write no thousands separators."
            )
        # `1,5` is one cell or two: the user's names or the header decide.
        for dialect, first in starts:
            named = _names_above(head, first, dialect)
            if len(dialect.numeric) == (len(named[1]) if named else width):
                return dialect, first
        return starts[0]

    def _find_headings(self, head: list[str], first: int) -> tuple[list[str], int]:
        """The heading of each column, and the line where the data starts."""
        dialect = self._dialect
        width = len(dialect.numeric)
        named = _names_above(head, first, dialect)
        if named is None:
            start = next(index for index, line in enumerate(head) if dialect.is_row(line))
            above = [split(line, dialect.delimiter) for line in head[:start] if line.strip()][-1:]
            titled = above and len(above[0]) == width and not is_comment(above[0][0])
            return above[0] if titled else [""] * width, start
        index, names = named
        if len(names) < dialect.filled and dialect.delimiter == ",":
            raise InputError(
                f"{self.path.name} names {len(names)} columns, but its rows have {dialect.filled} cells. "
                f"{_TWO_COMMAS}; otherwise complete the header."
            )
        if len(names) < dialect.filled or any(map(parse_name, names[width:])):
            names = []  # Which name belongs to which column is anyone's guess.
        names = (names + [""] * width)[:width]
        start = index + 1
        while start < first and not any(map(_is_value, split(head[start], dialect.delimiter))):
            start += 1
        units = [line for line in head[max(index - 1, 0) : index] if _holds_units(line, dialect.delimiter)]
        for line in (*head[index + 1 : start], *units):
            names = _with_units(names, _split_headings(line, dialect.delimiter))
        return names, start

    def _check_commas(self, width: int | None) -> None:
        cells = [cell for row in self.preview for cell in row if is_number(cell)]
        commas = [cell for cell in cells if "," in cell]
        if commas and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
            self.note(f"The comma in {commas[0]} was read as a decimal mark, not as a thousands separator.")
        unnamed = width is not None and width < self._dialect.filled and not any(self.headings)
        if unnamed and self._dialect.delimiter == "," and not any("." in cell for cell in cells):
            raise LayoutError(
                f"The rows of {self.path.name} have {self._dialect.filled} cells, not {width}.",
                f"{_TWO_COMMAS}; otherwise name every column.",
            )

    def _trim_end(self, lines: list[str], recent: list[str]) -> None:
        """Remove a last row that is a total, lacks cells, or ends the file with a number unlike the rest."""
        dialect = self._dialect
        unended = bool(lines[-1].strip())
        while lines and not lines[-1].strip():
            lines.pop()
        cells = split(lines[-1], dialect.delimiter) if lines and not is_comment(lines[-1]) else []
        if not any(cells):
            return
        rows = [split(line, dialect.delimiter) for line in recent[:-1] if dialect.is_row(line)]
        above = [row[dialect.filled - 1] for row in rows]
        worded = cells[0][:1].isalpha() and not is_number(cells[0]) and not is_missing(cells[0])
        if worded and self.preview[0][0][:1].isdigit():
            self.note(f"The last line starts with {cells[0][:20]!r}, and was left out.")
            lines.pop()
        elif len(cells) < dialect.filled or (
            unended and len(cells) == dialect.filled and _looks_cut(cells[-1], list(filter(is_number, above)))
        ):
            self.note("The last row is cut short, and was left out.")
            lines.pop()

    def _parse_fast(self, lines: list[str], used: Sequence[int]) -> Values | None:
        """NumPy's parser, for a piece with nothing unusual in it."""
        dialect = self._dialect
        if dialect.decimal_comma:
            text = "\n".join(lines)
            if "." in text or dialect.delimiter == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        converters: dict[int | str, Callable[[str], float]] = dict.fromkeys(
            self._stamped.intersection(used), self.stamps.number
        )
        if converters and {"AM", "PM"} & {cell.upper() for cell in self.preview[0]}:
            return None
        # Unused columns are read too, as one letter, so that a row of another width is noticed.
        cells = [(str(index), "f8" if index in used else "U1") for index in range(len(dialect.numeric))]
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = np.loadtxt(lines, cells, None, dialect.delimiter, converters, quotechar='"', ndmin=1)
        except ValueError:
            return None
        values = np.array([rows[str(index)] for index in used])
        # A row that was commented out still has numbers in all but its first cell.
        return values if 0 in used or not any(map(is_comment, lines)) else None

    def _parse_with_care(self, lines: list[str], used: Sequence[int], first: int) -> Values:
        dialect, rows = self._dialect, []
        for number, line in enumerate(lines, first + 1):
            cells = split(line, dialect.delimiter)
            if not any(cells) or is_comment(line) or line.strip() in self._preamble:
                continue
            where = f"{self.path.name}, line {number}"
            if not any(_is_value(cell) or (cell and is_missing(cell)) for cell in cells):
                if len(cells) >= dialect.filled and all(map(parse_name, cells[: dialect.filled])):
                    raise InputError(f"{where}: a second table starts here. Save each in its own file.")
                if not re.match(r"[-+.\d]", cells[0]):
                    self.note("Lines of text among the rows were left out.")
                    continue
            if not dialect.fits(cells):
                raise InputError(
                    f"{where} has {len(cells)} cells, where other rows have {len(dialect.numeric)}: "
                    f"{line.strip()[:60]!r}. Correct or delete it."
                )
            rows.append([self._value(cells[i] if i < len(cells) else "", i, where) for i in used])
        return np.array(rows).reshape(-1, len(used)).T

    def _value(self, cell: str, column: int, where: str) -> float:
        stamped = column in self._stamped and not is_missing(cell)
        try:
            return self.stamps.number(cell) if stamped else self._dialect.value(cell)
        except ValueError:
            mark = "comma" if self._dialect.decimal_comma else "point"
            number = f"a number with a decimal {mark} and no thousands separator"
            raise InputError(
                f"{where}: {cell[:40]!r} is not {'a date or a time of day' if stamped else number}. "
                "Correct or delete that line."
            ) from None


def _is_value(cell: str) -> bool:
    return is_number(cell) or has_time(cell)


def _names_above(head: list[str], first: int, dialect: Dialect) -> tuple[int, list[str]] | None:
    """The nearest line above the rows that names quantities. It may be a comment, with its own delimiter."""
    for index in reversed(range(max(first - 20, 0), first)):
        comment = is_comment(head[index])
        # A lone column's name may hold spaces.
        if len(dialect.numeric) == 1 and not comment and parse_name(head[index]):
            return index, [head[index].strip().strip('"')]
        for delimiter in (dialect.delimiter, ",", "\t", None) if comment else (dialect.delimiter,):
            names = _split_headings(head[index], delimiter)
            known = sum(parse_name(name) is not None for name in names)
            whole = len(names) in (dialect.filled, len(dialect.numeric))
            if known and not any(map(is_number, names)) and (whole or (known > 1 and not comment)):
                return index, names
            if known == len(names) == 1 and not comment and dialect.delimiter == "," and index == first - 1:
                return index, names
    return None


def _split_headings(line: str, delimiter: str | None) -> list[str]:
    line = re.sub(r"^\s*[#%/!]+ *(columns?:)?", "", line, flags=re.IGNORECASE)
    if delimiter is None and '"' not in line:
        # A unit in brackets belongs to the name before it, and wide gaps let a name hold spaces.
        wide = re.split(r"\s{2,}(?![\s(\[])|\t", line.strip())
        words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", line)
        ended = re.findall(r"\S[^(\[]*[(\[][^)\]]*[)\]]|\S+", line)
        return max((wide, ended, words), key=lambda names: sum(parse_name(n) is not None for n in names))
    names = split(line, delimiter)
    while names and not names[-1]:
        names.pop()
    return names


def _with_units(names: list[str], units: list[str]) -> list[str]:
    """Add a row of units to the names that lack one."""
    merged = list(names)
    for index, (name, unit) in enumerate(zip(names, units, strict=False)):
        if (
            (parse_name(name) or is_unit(unit))
            and not is_missing(unit)
            and (len(units) > 1 or len(names) == 1)
        ):
            merged[index] = with_unit(name, unit)
    return merged


def _holds_units(line: str, delimiter: str | None) -> bool:
    """Most of its cells must be known, since above the names a line is more often a title."""
    cells = list(filter(None, _split_headings(line, delimiter)))
    return sum(map(is_unit, cells)) > len(cells) / 2


def _looks_cut(cell: str, above: list[str]) -> bool:
    if not is_number(cell):
        return True
    if len(above) < 10:
        return False
    *values, value = (float(text.replace(",", ".")) for text in [*above, cell])
    shorter = len(cell.lstrip("-")) < min(len(text.lstrip("-")) for text in above)
    return shorter or abs(value - values[-1]) > 10 * (max(values) - min(values)) > 0
