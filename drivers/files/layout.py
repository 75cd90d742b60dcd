"""Which column holds what: from the user's names or the file's headings, and never from a silent guess."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from drivers.files.dialect import is_date_time, is_number
from drivers.files.formats import open_source
from drivers.files.names import Name, parse_name
from drivers.files.source import LayoutError, Source, Values

Purpose = Literal["trace", "sweep"]
Key = tuple[str, int]
_USUAL_UNITS = {"time": "s", "phase": "deg", "frequency": "hz", "shift": "hz", "centre": "hz", "drive": "hz"}
_SKIP = "-"


class Layout:
    """The columns of a file by quantity and mode. Modes count from 0, and time belongs to mode 0."""

    def __init__(self, path: str | Path, columns: str | Sequence[str] | None, purpose: Purpose) -> None:
        given = columns.split(",") if isinstance(columns, str) else columns
        self.source = open_source(Path(path), len(given) if given else None)
        self._purpose = purpose
        self.names = self._given(given) if given else self._from_headings()
        if purpose == "sweep" and any(name and name.quantity == "frequency" for name in self.names):
            # Beside a sweep's frequency, a column that is called just "drive" is its amplitude.
            self.names = [Name("excitation") if name == Name("drive") else name for name in self.names]
        numbers = sorted({name.mode for name in self.names if name and name.mode is not None})
        self.modes = max(len(numbers), 1)
        self._columns: dict[Key, list[int]] = {}
        for index, name in enumerate(self.names):
            if name and name.quantity in ("time", "timestamp"):
                self._columns.setdefault((name.quantity, 0), []).append(index)
            elif name and name.mode is None and self.modes > 1:
                raise self.error(f"{self._label(index)} does not say which mode it belongs to")
            elif name:
                mode = 0 if name.mode is None else numbers.index(name.mode)
                self._columns.setdefault((name.quantity, mode), []).append(index)

    def has(self, *quantities: str, mode: int = 0) -> bool:
        return all((quantity, mode) in self._columns for quantity in quantities)

    def first(self, *choices: tuple[str, ...], mode: int = 0) -> tuple[str, ...]:
        """The first choice of quantities that the file has whole, or none."""
        return next((choice for choice in choices if self.has(*choice, mode=mode)), ())

    def preview(self, quantity: str) -> list[str]:
        return [row[self._columns[quantity, 0][0]] for row in self.source.preview]

    def read(self, keys: Sequence[Key]) -> Iterator[tuple[dict[Key, Values], float]]:
        """Pieces of these columns in SI units, with NaN for what is missing, and the fraction done."""
        used = [self._checked(key) for key in keys]
        for piece, done in self.source.read([index for index, _ in used]):
            piece[np.isinf(piece)] = np.nan
            scaled = [
                10 ** (values / 20) if name.unit == "db" else values * name.scale
                for values, (_, name) in zip(piece, used, strict=True)
            ]
            yield dict(zip(keys, scaled, strict=True)), done

    def lacks(self, needed: str) -> LayoutError:
        found = [
            str(name) if name else repr(heading)
            for name, heading in zip(self.names, self.source.headings, strict=False)
            if name or heading
        ]
        return self.error(f"a {self._purpose} needs {needed}, but it has {', '.join(found)[:200] or 'none'}")

    def error(self, cause: str) -> LayoutError:
        """A refusal that gives the option to try, where there is a guess."""
        names = suggest_columns(self.source, self._purpose)
        remedy = "Name the columns in order with --columns, and - to skip one."
        if _is_enough(names, self._purpose):
            remedy += f" If this guess is right, use: --columns={','.join(names)}"
            if self._purpose == "trace" and not any(name.startswith("time") for name in names):
                rate_hz = suggest_rate(self.source)
                remedy += f" --rate {rate_hz:g}" if rate_hz else " --rate SAMPLES_PER_SECOND"
        row = "  ".join(self.source.preview[0])[:100] if self.source.preview else ""
        return LayoutError(f"{self.source.path.name}: {cause}.", f"Its first row is {row!r}. {remedy}")

    def _given(self, given: Sequence[str]) -> list[Name | None]:
        headings = self.source.headings
        if len(given) > len(headings):
            raise self.error(f"--columns has {len(given)} names, but the file has {len(headings)} columns")
        names = [parse_name(text) for text in given]
        for text, name, heading in zip(given, names, headings, strict=False):
            own = parse_name(heading)
            if name is None and text.strip() not in (_SKIP, "") and text.strip() != heading:
                raise self.error(
                    f"{text.strip()!r} is not the name of a column, as are time_s, x, y, amplitude, "
                    "phase_rad, phase_deg, drive_hz and frequency_hz"
                )
            if name and own and own.quantity == name.quantity and own.unit and own.scale != name.scale:
                self.source.note(f"The column {heading!r} was read as {name}, as --columns says.")
        if any(map(is_number, self.source.preview[0][len(given) :] if self.source.preview else ())):
            self.source.note(
                f"--columns names {len(given)} of {len(headings)} columns. The rest were skipped."
            )
        return names

    def _from_headings(self) -> list[Name | None]:
        source = self.source
        if not any(source.headings):
            # Hundreds cannot be a phase, and x is no use without y.
            alone = self._purpose == "trace" and not any(cell for row in source.preview for cell in row[1:])
            if alone and (_numbers(source, 0) > 360).all():
                source.note("The file's one column has no name, and was read as frequency_hz.")
                return [Name("frequency", unit="hz")]
            raise self.error("no header gives one name to each of its columns")
        names = _heading_names(source)
        for heading, name in zip(source.headings, names, strict=True):
            # A drive that is left out would turn each of its moves into an event.
            if name is None and re.search(r"freq|drive|hz", heading, re.IGNORECASE):
                source.note(f"The column {heading!r} was not used. If it is needed, name it with --columns.")
        return names

    def _checked(self, key: Key) -> tuple[int, Name]:
        index, *others = self._columns[key]
        name, label = self.names[index], self._label(index)
        assert name is not None
        if others:
            raise self.error(f"{label} and {self._label(others[0])} both give the {name.quantity}")
        if name.scale is None:
            raise self.error(f"the unit of {label} is not one of {', '.join(name.known_units[:8])}")
        if not name.unit and name.quantity == "phase":
            raise self.error(
                f"{label} does not say whether it is in degrees (phase_deg) or radians (phase_rad)"
            )
        if not name.unit and name.quantity in _USUAL_UNITS:
            usual = Name(name.quantity, name.mode, _USUAL_UNITS[name.quantity])
            self.source.note(f"No unit is given for {label}, so it was read as {usual}.")
        return index, name

    def _label(self, index: int) -> str:
        heading = self.source.headings[index]
        return f"column {index + 1}" + (f" ({heading!r})" if heading else "")


def complex_signal(values: dict[Key, Values], mode: int) -> np.ndarray:
    """x + iy, from x and y or from a phase with or without an amplitude."""
    if ("x", mode) in values:
        return values["x", mode] + 1j * values["y", mode]
    return values.get(("amplitude", mode), 1.0) * np.exp(1j * values["phase", mode])


def suggest_columns(source: Source, purpose: Purpose) -> list[str]:
    """A guess at --columns, for the user to confirm."""
    names = _heading_names(source)
    columns = {index: values for index in range(len(names)) if (values := _numbers(source, index)).size}
    guesses = [_SKIP] * len(names)
    for index, name in enumerate(names):
        if name and index in columns:
            unit = name.unit if name.unit and name.scale else _USUAL_UNITS.get(name.quantity, "")
            if name.quantity == "phase" and unit != name.unit and abs(columns[index]).max() < 6.3:
                unit = "rad"
            guess = str(Name(name.quantity, name.mode, unit))
            guesses[index] = _SKIP if guess in guesses else guess
    for index, cell in enumerate(source.preview[0] if source.preview else ()):
        if is_date_time(cell) and not any(guess.startswith("time") for guess in guesses):
            guesses[index], names[index] = "time_s", Name("time")
    known = {name.quantity for name in names if name}
    free = [i for i in columns if not names[i] and source.headings[i].lower() not in ("chunk", "size")]
    if known - {"time", "timestamp"}:
        return guesses
    # A sweep has a time only if enough columns are left for its frequency and signal.
    if not known and len(free) > (3 if purpose == "sweep" else 1) and (np.diff(columns[free[0]]) > 0).all():
        guesses[free.pop(0)] = _SKIP if purpose == "sweep" else "time_s"
    if purpose == "sweep":
        polar = len(free) > 2 and columns[free[1]].min() > 0 and np.ptp(columns[free[2]]) > 10
        wanted = ["frequency_hz", *(("amplitude", "phase_deg") if polar else ("x", "y")), "excitation"]
    elif len(free) == 1 or (free and abs(columns[free[0]]).min() > 360):
        wanted = ["frequency_hz"]
    else:
        wanted = ["x", "y", "drive_hz"][: 3 if len(free) > 2 and columns[free[2]].min() > 360 else 2]
    for index, guess in zip(free, wanted, strict=False):
        guesses[index] = guess
    return guesses


def suggest_rate(source: Source) -> float | None:
    """The sample rate that a column with the time of day implies, if there is one."""
    rows = [row for row in source.preview if not any(map(is_date_time, row))]
    clocks = [re.search(r"(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", " ".join(row)) for row in rows]
    seconds = [3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) for clock in clocks if clock]
    span_s = (seconds[-1] - seconds[0]) % 86400 if seconds else 0
    return float(f"{(len(seconds) - 1) / span_s:.2g}") if span_s else None


def _is_enough(names: Sequence[str], purpose: Purpose) -> bool:
    found = {name.quantity for name in map(parse_name, names) if name}
    signal, frequency = {"x", "y"} <= found or "phase" in found, bool(found & {"frequency", "shift"})
    return signal and frequency if purpose == "sweep" else signal or frequency


def _heading_names(source: Source) -> list[Name | None]:
    names = [parse_name(heading) for heading in source.headings]
    if [heading.lower() for heading in source.headings[:2]] == ["chunk", "timestamp"]:
        if source.headings[2:] == ("value",):
            # LabOne saves a single signal under that heading, and names it in the file's name.
            signal = re.search(r"_sample_([a-z]+)", source.path.name)
            return [*names[:2], parse_name(signal[1]) if signal else None]
        # In its demodulator CSV, the frequency and the phase are the oscillator's.
        own = {"frequency": Name("drive", unit="hz"), "phase": None}
        return [own.get(name.quantity, name) if name else None for name in names]
    return names


def _numbers(source: Source, index: int) -> Values:
    cells = [row[index] for row in source.preview if is_number(row[index])]
    values = np.array([cell.replace(",", ".") for cell in cells], np.float64)
    return values[np.isfinite(values)]
