"""LabOne's own layouts of text: the sweeper's transposed CSV, and plots. Its other CSVs are plain tables."""

import re
from collections import deque
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from drivers.files.dialect import split
from drivers.files.names import Name, parse_name
from drivers.files.source import Columns, Source, Values
from drivers.files.table import Table
from drivers.files.text import open_text, read_text

MAX_PLOT_MB = 200
MAX_PLOT_SIGNALS = 16
SWEEP_FIELDS = {
    "frequency": "frequency_hz",
    "x": "x",
    "y": "y",
    "r": "amplitude",
    "phase": "phase_rad",
    "realz": "x",
    "imagz": "y",
}
# For each branch of the node tree, the signals that can be tracked, and the columns that they are.
STREAM_NAMES = {
    "demods": {"x": "x", "y": "y", "r": "amplitude", "theta": "phase", "frequency": "drive_hz"},
    "pids": {"value": "frequency_hz", "shift": "shift_hz"},
    "plls": {"freqdelta": "shift_hz"},
}
PID_NOTE = "A PID's stream has no unit in the file. It was read in hertz, as that of a PLL."
_LOOP_NODE = re.compile(r"(pids|plls)[_/](\d+)[_/](?:stream[_/.])?([a-z]+)", re.IGNORECASE)
# The DAQ module can also save a signal's spectrum, power or standard deviation.
_STATISTIC = re.compile(r"(stream|sample|plls_\d+)_[a-z]+_(fft|pwr|std)(?![a-z])", re.IGNORECASE)
_LOWEST_OSCILLATOR_HZ = 360
_REMEMBERED_PIECES = 16  # of up to 65,536 samples. Time that goes back further is refused.


class Repeats:
    """LabOne's chunks may overlap, and then hold the same samples under the same timestamps."""

    def __init__(self) -> None:
        self.count = 0
        self._recent: deque[Values] = deque(maxlen=_REMEMBERED_PIECES)
        self._latest = -np.inf

    def are_new(self, stamps: Values) -> NDArray[np.bool_]:
        is_new = np.ones(len(stamps), bool)
        if (np.diff(stamps, prepend=self._latest) <= 0).any():
            joined = np.concatenate([*self._recent, stamps])
            firsts = np.unique(joined, return_index=True, equal_nan=False)[1]
            is_new = np.isin(np.arange(len(joined) - len(stamps), len(joined)), firsts)
        self._recent.append(stamps[is_new])
        self._latest = np.fmax.reduce(stamps, initial=self._latest)
        self.count += int(np.sum(~is_new))
        return is_new


def signal_in_file_name(source: Source, values: Values) -> Name | None:
    """LabOne saves a single signal under the heading `value`, and names its node in the file's name."""
    if _STATISTIC.search(source.path.name):
        return None
    if loop := _LOOP_NODE.search(source.path.name):
        name = parse_name(STREAM_NAMES[loop[1].lower()].get(loop[3].lower(), ""))
        if name and name.quantity == "frequency" and not steers_an_oscillator(values):
            return None
        if name and loop[1] == "pids":
            source.note(PID_NOTE)
        return name
    signal = re.search(r"_sample_([a-z]+)", source.path.name)
    return parse_name(signal[1]) if signal else None


def steers_an_oscillator(output: Values) -> bool:
    """Whether a PID's output can be a frequency, and not volts or degrees."""
    output = output[np.isfinite(output)]
    return not output.size or bool(np.median(output) >= _LOWEST_OSCILLATOR_HZ)


def note_next_part(source: Source) -> None:
    """LabOne starts a new file, with the next number, when one has reached its largest size."""
    if part := re.fullmatch(r"(.*_)(\d{5})", source.path.stem):
        following = source.path.with_stem(f"{part[1]}{int(part[2]) + 1:05}")
        if following.exists():
            source.note(f"The run may go on in {following.name}, which is a file of its own.")


def read_sweeper_csv(path: Path, delimiter: str) -> Source:
    """Rows of `chunk;timestamp;size;fieldname;values…`, in which a chunk is one sweep."""
    sweeps: dict[str, dict[str, Values]] = {}
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines, 1):
        cells = split(line.rstrip(delimiter + " "), delimiter)
        if len(cells) > 4 and cells[3] in (*SWEEP_FIELDS, "grid"):
            if number == len(lines) and cells[2] != str(len(cells) - 4):
                cells.pop()  # The file ends within this row, perhaps within this number.
            try:
                values = np.array([cell.replace(",", ".") or "nan" for cell in cells[4:]], np.float64)
            except ValueError as error:
                raise InputError(f"{path.name}, line {number}: {error}. Correct that value.") from None
            sweeps.setdefault(cells[0], {})[cells[3]] = values
    return fullest_sweep(path, list(sweeps.values()))


def read_plot(path: Path, width: int | None) -> Source:
    """One table for each curve, one after another, each under its own `%` lines."""
    starts, titles = [], []
    with open_text(path) as stream:
        if path.stat().st_size > MAX_PLOT_MB * 1e6:
            raise InputError(f"{path.name} is over the limit of {MAX_PLOT_MB} MB for a plot. Record HDF5.")
        in_title = False
        for number, line in enumerate(stream):
            titled = line.lstrip(' "').startswith("%")
            if titled:
                if not in_title:
                    starts.append(number)
                    titles.append("")
                titles[-1] = titles[-1][-1000:] + line.strip('%",; \t\n') + "\n"
            in_title = titled or (in_title and not line.strip())
    if len(starts) > MAX_PLOT_SIGNALS:
        raise InputError(f"{path.name} has {len(starts)} curves, and the limit is {MAX_PLOT_SIGNALS}.")
    spans = map(range, starts, [*starts[1:], number + 2])
    tables = [Table(path, width, span) for span in spans]
    if any(len(table.headings) < 2 or any(table.preview[0][2:]) for table in tables):
        if len(tables) > 1:
            raise InputError(f"{path.name} has a curve that is not two columns. Export the plot again.")
        return tables[0]
    curves = [np.hstack([piece for piece, _ in table.read([0, 1])]) for table in tables]
    axis = curves[0][0]
    headings = [_labels(titles[0])[0], *map(_curve_heading, titles)]
    source = Columns(path, headings, [axis, *(aligned(axis, *curve) for curve in curves)])
    source.notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    return source


def fullest_sweep(path: Path, sweeps: list[dict[str, Values]]) -> Source:
    """Sweeps may differ in drive or span, so they are not merged."""
    tables = []
    for sweep in sweeps:
        fields = {"frequency_hz": sweep["grid"]} if "grid" in sweep else {}
        fields |= {name: sweep[field] for field, name in SWEEP_FIELDS.items() if field in sweep}
        if (
            "grid" in sweep
            and "frequency" in sweep
            and len(np.unique(sweep["frequency"], equal_nan=True)) < 3
        ):
            # Behind a mixer the demodulator stands still. The grid may then be a frequency, or anything else.
            fields["grid"] = sweep["grid"]
            del fields["frequency_hz"]
        rows = min(map(len, fields.values()))
        tables.append({name: values[:rows] for name, values in fields.items()})
    if not tables:
        raise InputError(f"{path.name} has no rows named frequency, x and y. Choose the sweep's sample file.")
    points = [(len(table) > 2, np.isfinite(list(table.values())).all(axis=0).sum()) for table in tables]
    best = max(range(len(tables)), key=lambda index: (points[index], index))
    source = Columns(path, list(tables[best]), list(tables[best].values()))
    if len(tables) > 1:
        source.note(f"The file holds {len(tables)} sweeps. Number {best + 1}, the last full one, was read.")
    return source


def _labels(title: str) -> list[str]:
    """Those of the two axes, from a title's last line."""
    return re.split(r"[,;\t] *", title.strip().rpartition("\n")[2], maxsplit=1)


def _curve_heading(title: str) -> str:
    """The node, such as /dev1/demods/0/sample.X, names a curve better than its label does."""
    label = _labels(title)[-1]
    node = re.search(r"/demods/(\d+)/sample\.(\w+)\s", title)
    unit = re.search(r"\([^()]*\)$", label)
    if node and parse_name(node[2]):
        return f"{node[2]} {int(node[1]) + 1} {unit[0] if unit else ''}".strip()
    loop = _LOOP_NODE.search(title)
    if loop and (name := STREAM_NAMES[loop[1].lower()].get(loop[3].lower())):
        # A PID that steers volts keeps that unit, and is refused for it.
        return f"{name.removesuffix('_hz')} {int(loop[2]) + 1} {unit[0] if unit else ''}".strip()
    return label


def aligned(axis: Values, own_axis: Values, values: Values) -> Values:
    """The values at the points of `axis`, with NaN where there is none."""
    if np.array_equal(axis, own_axis):
        return values
    found = np.full(len(axis), np.nan)
    _, here, there = np.intersect1d(axis, own_axis, return_indices=True)
    found[here] = values[there]
    return found
