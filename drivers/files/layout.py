"""Which column holds what: from the user's names or the file's headings, and never from a silent guess."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.files.dialect import is_number
from drivers.files.formats import open_source
from drivers.files.guess import SKIP, Purpose, guess_columns, heading_names, is_lone_frequency
from drivers.files.names import TIME_QUANTITIES, USUAL_UNITS, Name, parse_name, unit_of
from drivers.files.source import LayoutError, Values

Key = tuple[str, int]


class Layout:
    """The columns of a file by quantity and mode. Modes count from 0, and time belongs to mode 0."""

    def __init__(
        self,
        path: str | Path,
        columns: str | Sequence[str] | None,
        purpose: Purpose,
        table: str | None = None,
    ) -> None:
        given = columns.split(",") if isinstance(columns, str) else columns
        self.source = open_source(Path(path), len(given) if given else None, table)
        self._purpose = purpose
        self.names = self._given(given) if given else self._from_headings()
        if purpose == "sweep" and any(name and name.quantity == "frequency" for name in self.names):
            # Beside a sweep's frequency, a column that is called just "drive" is its amplitude.
            self.names = [Name("excitation") if name == Name("drive") else name for name in self.names]
        numbers = sorted({name.mode for name in self.names if name and name.mode is not None})
        self.modes = max(len(numbers), 1)
        self._columns: dict[Key, list[int]] = {}
        for index, name in enumerate(self.names):
            if name and name.quantity in TIME_QUANTITIES:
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

    def name(self, quantity: str, mode: int = 0) -> Name:
        return self._checked((quantity, mode))[1]

    def heading(self, quantity: str, mode: int = 0) -> str:
        return self.source.headings[self._columns[quantity, mode][0]]

    def spelt(self, changes: dict[str, str]) -> str:
        """The names as --columns takes them, with other names for some quantities."""
        return ",".join(changes.get(name.quantity, str(name)) if name else SKIP for name in self.names)

    def preview(self, quantity: str) -> list[str]:
        return [row[self._columns[quantity, 0][0]] for row in self.source.preview]

    def read(self, keys: Sequence[Key]) -> Iterator[tuple[dict[Key, Values], float]]:
        """Pieces of these columns in SI units, with NaN for what is missing, and the fraction done."""
        used = [self._checked(key) for key in keys]
        for piece, done in self.source.read([index for index, _ in used]):
            piece[~np.isfinite(piece)] = np.nan
            scaled = [name.to_si(values) for values, (_, name) in zip(piece, used, strict=True)]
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
        guess = guess_columns(self.source, self._purpose)
        remedy = "Name the columns in order with --columns, and - to skip one."
        if guess.fits:
            remedy += f" If this guess is right, use: --columns={','.join(guess.names)}"
            if guess.needs_rate:
                remedy += " --rate SAMPLES_PER_SECOND"
        row = "  ".join(self.source.preview[0])[:100] if self.source.preview else ""
        return LayoutError(
            f"{self.source.path.name}: {cause}. {self.source.unreadable or guess.doubt}".strip(),
            f"Its first row is {row!r}. {remedy}",
        )

    def _given(self, given: Sequence[str]) -> list[Name | None]:
        headings = self.source.headings
        if len(given) > len(headings):
            raise self.error(f"--columns has {len(given)} names, but the file has {len(headings)} columns")
        names = [parse_name(text) for text in given]
        for text, name, heading in zip(given, names, headings, strict=False):
            if name is None and text.strip() not in (SKIP, "") and text.strip() != heading:
                raise self.error(
                    f"{text.strip()!r} is not the name of a column, as are time_s, x, y, amplitude, "
                    "phase_rad, phase_deg, drive_hz and frequency_hz"
                )
            if name and _disagrees(name, heading):
                self.source.note(f"The column {heading!r} was read as {name}, as --columns says.")
        if any(map(is_number, self.source.preview[0][len(given) :] if self.source.preview else ())):
            self.source.note(
                f"--columns names {len(given)} of {len(headings)} columns. The rest were skipped."
            )
        return names

    def _from_headings(self) -> list[Name | None]:
        source = self.source
        if not any(source.headings):
            if self._purpose == "trace" and is_lone_frequency(source):
                source.note("The file's one column has no name, and was read as frequency_hz.")
                return [Name("frequency", unit="hz")]
            raise self.error("no header gives one name to each of its columns")
        names = heading_names(source)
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
        if self.source.holds_stamps(index):
            if name.quantity not in TIME_QUANTITIES:
                raise self.error(f"{label} holds dates or times of day, and cannot be the {name.quantity}")
            return index, Name(name.quantity)
        if name.quantity == "date":
            raise self.error(f"{label} does not hold dates in a spelling that is known, such as 2025-01-21")
        if name.scale is None:
            raise self.error(f"the unit of {label} is not one of {', '.join(name.known_units[:8])}")
        if not name.unit and name.quantity == "phase":
            raise self.error(
                f"{label} does not say whether it is in degrees (phase_deg) or radians (phase_rad)"
            )
        if not name.unit and name.quantity in USUAL_UNITS:
            usual = Name(name.quantity, name.mode, USUAL_UNITS[name.quantity])
            self.source.note(f"No unit is given for {label}, so it was read as {usual}.")
        heading = self.source.headings[index]
        if (
            name == parse_name(heading)
            and (name.quantity, name.unit) == ("shift", "mhz")
            and "mhz" in heading
        ):
            self.source.note(f"The unit of {label} was read as megahertz. Millihertz is spelt mHz.")
        return index, name

    def _label(self, index: int) -> str:
        heading = self.source.headings[index]
        return f"column {index + 1}" + (f" ({heading!r})" if heading else "")


def _disagrees(name: Name, heading: str) -> bool:
    """Whether the file states another unit for a column than the user did."""
    own = replace(name, unit=unit_of(heading))
    is_same_quantity = (parsed := parse_name(heading)) is not None and parsed.quantity == name.quantity
    return bool(own.unit) and own.scale != name.scale and (is_same_quantity or own.scale is not None)


def complex_signal(values: dict[Key, Values], mode: int) -> np.ndarray:
    """x + iy, from x and y or from a phase with or without an amplitude."""
    if ("x", mode) in values:
        return values["x", mode] + 1j * values["y", mode]
    return values.get(("amplitude", mode), 1.0) * np.exp(1j * values["phase", mode])
