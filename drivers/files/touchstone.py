"""Touchstone files (.s1p, .s2p, …, and .ts) from network analysers: each parameter is a sweep.

The format is a dozen rules, and the library for it, scikit-rf, would bring pandas with it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from akfcore.errors import InputError
from drivers.files.dialect import is_number
from drivers.files.source import Columns, Source, Tables, Values
from drivers.files.text import read_text

MAX_TOUCHSTONE_MB = 256
_HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_PARAMETERS = ("s", "y", "z", "h", "g")
_FORMS = ("ma", "db", "ri")
_SUFFIX = re.compile(r"\.[syzhg](\d+)p", re.IGNORECASE)
_OPTION = r"(?:[kmg]?hz|[syzhg]|ma|db|ri|r[ \t]+[-+.\de]+)"
_OPTION_LINE = re.compile(rf"^[ \t]*#(?:[ \t]*{_OPTION}\b){{3,}}[ \t]*(!.*)?$", re.IGNORECASE | re.MULTILINE)
_VERSION = re.compile(r"^[ \t]*\[version\][ \t]*2\.\d", re.IGNORECASE | re.MULTILINE)
_NOISE_WIDTH = 5


@dataclass
class _Options:
    """The option line's, with the standard's defaults."""

    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"


def is_touchstone(path: Path, head: str) -> bool:
    """By its option line, its version or its name, since the option line may be a bare `#`."""
    return bool(_OPTION_LINE.search(head) or _VERSION.search(head) or _SUFFIX.fullmatch(path.suffix))


def touchstone_tables(path: Path) -> Tables:
    """The parameter S21 comes first. One that was not measured holds a constant, and is left out."""
    text = read_text(path, MAX_TOUCHSTONE_MB)
    options, keywords, rows = _parse(path, text)
    notes = []
    if options is None:
        raise InputError(
            f"{path.name} has no option line, so its units are not known. Put one above the numbers, such as "
            "`# Hz S DB R 50`."
        )
    ports = _count_ports(path, keywords, rows)
    names = _parameter_names(path, options.parameter.upper(), ports, keywords)
    width = 1 + 2 * len(names)
    if ports == 2:
        rows = _without_noise(rows)
    if text.rstrip(" \t")[-1:] != "\n" and "end" not in keywords and "!" not in text.rpartition("\n")[2]:
        rows[-1] = (rows[-1][0], _without_cut_number(rows))
    points = _points(path, rows, width)
    if len(points) * width < sum(len(cells) for _, cells in rows):
        notes.append("The last point is cut short, and was left out.")
    stated = keywords.get("number of frequencies", "")
    if stated.isdigit() and int(stated) != len(points):
        notes.append(f"The file states {stated} frequencies, but holds {len(points)}.")
    columns = {name: 1 + 2 * place for place, name in enumerate(names)}
    names = [name for name, at in columns.items() if np.diff(points[:, at : at + 2].T).any()] or names
    return {
        name: partial(_sweep, path, points, columns[name], options, notes)
        for name in sorted(names, key=lambda name: name[1:] != "21")
    }


def _parse(path: Path, text: str) -> tuple[_Options | None, dict[str, str], list[tuple[int, list[str]]]]:
    """The options, version 2's keywords, and the cells of each line of network data with its number."""
    options, rows = None, []
    keywords: dict[str, str] = {}
    in_data = True
    for number, whole_line in enumerate(text.rstrip("\0").split("\n"), 1):
        line = whole_line.partition("!")[0].strip()
        if keyword := re.match(r"\[([^\]]*)\](.*)", line):
            name = " ".join(keyword[1].lower().split())
            keywords[name] = keyword[2].strip().lower()
            in_data = name == "network data"
        elif line.startswith("#"):
            # The standard ignores later option lines, but one that differs means that files were joined.
            stated = _options(path, number, line)
            if options not in (None, stated):
                raise InputError(
                    f"{path.name}, line {number}: a second sweep starts here. Save each in its own file."
                )
            options = stated
        elif line and in_data:
            rows.append((number, line.split()))
    if not rows:
        raise InputError(f"{path.name} has no network data. Save it again from the analyser.")
    return options, keywords, rows


def _options(path: Path, number: int, line: str) -> _Options:
    options = _Options()
    for word in re.sub(r"\br\s+[-+.,\de\s]+(?!\S)", " ", line[1:].lower()).split():
        if word in _HERTZ:
            options.unit = word
        elif word in _PARAMETERS:
            options.parameter = word
        elif word in _FORMS:
            options.form = word
        else:
            raise InputError(
                f"{path.name}, line {number}: {word[:20]!r} does not belong in an option line, such as "
                "`# Hz S DB R 50`. Correct it, or start a comment with `!`."
            )
    return options


def _count_ports(path: Path, keywords: dict[str, str], rows: list[tuple[int, list[str]]]) -> int:
    if keywords.get("number of ports", "").isdigit():
        return int(keywords["number of ports"])
    # A point starts on a line with an odd count of numbers: its frequency, and pairs.
    count = len(rows[0][1])
    for _, cells in rows[1:]:
        if len(cells) % 2:
            break
        count += len(cells)
    ports = round(((count - 1) / 2) ** 0.5)
    if count != 1 + 2 * ports**2 or not ports:
        raise InputError(
            f"{path.name}, line {rows[0][0]}: a point has {count} numbers, where one port gives 3 and two "
            "give 9. Part the numbers by spaces, and start any other line with `!`."
        )
    return ports


def _parameter_names(path: Path, letter: str, ports: int, keywords: dict[str, str]) -> list[str]:
    """In the file's order, which for two ports runs down the columns unless it says otherwise."""
    if not 0 < ports < 10 or "mixed-mode order" in keywords:
        raise InputError(f"{path.name} has mixed modes, or not 1 to 9 ports. Save the one parameter as .s1p.")
    pairs = [(row, column) for row in range(1, ports + 1) for column in range(1, ports + 1)]
    half = keywords.get("matrix format", "full")
    if half != "full":
        pairs = [
            (row, column) for row, column in pairs if (row >= column if half == "lower" else row <= column)
        ]
    elif ports == 2 and keywords.get("two-port data order") != "12_21":
        pairs = [(column, row) for row, column in pairs]
    return [f"{letter}{row}{column}" for row, column in pairs]


def _without_noise(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """In version 1, a two-port's noise data follow with no heading, in shorter lines."""
    if len(rows[0][1]) == _NOISE_WIDTH:
        return rows
    end = len(rows)
    while len(rows[end - 1][1]) == _NOISE_WIDTH:
        end -= 1
    if len(rows) - end == 1:
        # One such line may also be a point that is cut short, but then its frequency has not started over.
        with suppress(ValueError):
            if float(rows[-1][1][0]) > float(rows[-2][1][0]):
                return rows
    return rows[:end]


def _without_cut_number(rows: list[tuple[int, list[str]]]) -> list[str]:
    """The last line of a file with no final line ending, less its last number if that is too short."""
    *others, last = (cells[-1].lstrip("+-") for _, cells in rows)
    return rows[-1][1][:-1] if others and len(last) < min(map(len, others)) else rows[-1][1]


def _points(path: Path, rows: list[tuple[int, list[str]]], width: int) -> Values:
    """One row of numbers for each whole point. A point may run over several lines, but ends with one."""
    count = 0
    for number, cells in rows:
        if count % width + len(cells) > width or (width == 3 and count % width and len(cells) > 1):
            raise InputError(
                f"{path.name}, line {number}: this point, or the one before, does not have {width} numbers. "
                "Correct or delete it."
            )
        count += len(cells)
    cells = [cell for _, row in rows for cell in row][: count - count % width]
    try:
        return np.array(cells, np.float64).reshape(-1, width)
    except ValueError:
        number, cell = next((n, c) for n, row in rows for c in row if "," in c or not is_number(c))
        raise InputError(
            f"{path.name}, line {number}: {cell[:40]!r} is not a number with a decimal point. Correct that "
            "line."
        ) from None


def _sweep(path: Path, points: Values, column: int, options: _Options, notes: list[str]) -> Source:
    frequency_hz, first, second = (
        points[:, 0] * _HERTZ[options.unit],
        points[:, column],
        points[:, column + 1],
    )
    headings = {"ri": ("x", "y"), "ma": ("amplitude", "phase_deg"), "db": ("amplitude_db", "phase_deg")}
    source = Columns(path, ("frequency_hz", *headings[options.form]), (frequency_hz, first, second))
    source.notes += notes
    return source
