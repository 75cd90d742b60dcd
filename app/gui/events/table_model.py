"""The events as rows of text, in the order that the user chose."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from PyQt6.QtCore import QAbstractTableModel, QModelIndex, Qt
from PyQt6.QtGui import QFont

from akfcore.mass import FLAGS, Particle, format_mass
from akfcore.mass.particle import Key
from app.gui.common.theme import theme
from app.gui.common.widgets import tooltip
from app.gui.events.event_list import EventList
from app.quantity import format_measured

TIME_COLUMN = 1
_Role = Qt.ItemDataRole
_ROOT = QModelIndex()
_INDENT = "   "  # parts the flags from the right-aligned column before them
_MOST_REMOVED_SINGLY = 50
_MOST_TEXTS = 500
_Value = float | str | tuple[float, ...]
_Rank = tuple[bool, _Value, tuple[float, ...]]


@dataclass(frozen=True)
class _Column:
    """`value` is what the column sorts by, or None for an empty cell."""

    heading: str
    text: Callable[[Particle], str]
    value: Callable[[Particle], _Value | None]


class EventModel(QAbstractTableModel):
    """`rows` holds the particle of each row. It follows the list only in `catch_up`, to spare repainting."""

    def __init__(self, events: EventList) -> None:
        super().__init__()
        self._events = events
        self.sorted_by, self.descending = TIME_COLUMN, False
        self.rows: list[Particle] = []
        self._altered: set[Key] = set()
        self._ranks: dict[Key, _Rank] = {}
        self._row_of: dict[Key, int] = {}
        self._texts: dict[Key, list[str]] = {}  # of the rows that have been on show
        self._reset()
        events.replaced.connect(self._reset)
        events.altered.connect(self._note)

    def row_of(self, key: Key) -> int | None:
        return self._row_of.get(key)

    def catch_up(self) -> bool:
        """Take the list's changes, and say whether there were any."""
        altered, self._altered, present = self._altered, set(), self._events.by_key
        if not altered:
            return False
        rows = self._row_of
        gone = sorted((rows[key] for key in altered if key in rows and key not in present), reverse=True)
        if len(gone) > _MOST_REMOVED_SINGLY:
            self._reset()
            return True
        for key in altered & present.keys():
            self._texts.pop(key, None)
            self._ranks[key] = self._rank(present[key])
            if key in rows:
                self.rows[rows[key]] = present[key]
        for row in gone:
            self.beginRemoveRows(_ROOT, row, row)
            key = self.rows.pop(row).key
            del self._ranks[key], rows[key]
            self._number_rows(row)
            self.endRemoveRows()
        if new := [present[key] for key in altered if key in present and key not in rows]:
            self.beginInsertRows(_ROOT, len(self.rows), len(self.rows) + len(new) - 1)
            self.rows += sorted(new, key=lambda particle: self._ranks[particle.key], reverse=self.descending)
            self._number_rows(len(self.rows) - len(new))
            self.endInsertRows()
        # Sorting a night's events takes longer than a frame, and by time they seldom need it.
        changed = [rows[key] for key in altered if key in rows]
        if not all(self._is_in_order(row) for row in changed):
            self._reorder()
        elif changed:
            self.dataChanged.emit(
                self.index(min(changed), 0), self.index(max(changed), len(self._columns) - 1)
            )
        return True

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self.sorted_by, self.descending = column, order == Qt.SortOrder.DescendingOrder
        self._ranks = {particle.key: self._rank(particle) for particle in self.rows}
        self._reorder()
        self.headerDataChanged.emit(Qt.Orientation.Horizontal, 0, len(self._columns) - 1)

    def text(self, row: int, column: int) -> str:
        particle = self.rows[row]
        if particle.key not in self._texts:
            if len(self._texts) > _MOST_TEXTS:
                self._texts.clear()
            self._texts[particle.key] = [one.text(particle) for one in self._columns]
        return self._texts[particle.key][column]

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.rows)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = _Role.DisplayRole) -> Any:
        if orientation == Qt.Orientation.Horizontal and role == _Role.DisplayRole:
            arrow = (" ▼" if self.descending else " ▲") if section == self.sorted_by else ""
            return self._columns[section].heading + arrow
        return self._alignment(section) if role == _Role.TextAlignmentRole else None

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        if role == _Role.DisplayRole:
            return self.text(index.row(), index.column())
        if role == _Role.TextAlignmentRole:
            return self._alignment(index.column())
        if role == _Role.ToolTipRole:
            particle = self.rows[index.row()]
            lines = [f"{flag}: {FLAGS.get(flag, '')}" for flag in particle.flags]
            lines += [] if particle.event.final else ["Its size is still being refined."]
            return tooltip("\n".join([*lines, "Each ± is one sigma."]))
        if role == _Role.ForegroundRole:
            particle = self.rows[index.row()]
            if particle.key in self._events.excluded or not particle.event.final:
                return theme.colour("muted")
            return theme.colour("warning") if particle.doubtful else None
        if role == _Role.FontRole and self.rows[index.row()].key in self._events.excluded:
            font = QFont()
            font.setStrikeOut(index.column() < len(self._columns) - 1)
            return font
        return None

    def _note(self, keys: Collection[Key]) -> None:
        self._altered.update(keys)

    def _reset(self) -> None:
        self.beginResetModel()
        modes = self._events.modes
        shifts = [f"Shift {number + 1} (Hz)" for number in range(modes)] if modes > 1 else ["Shift (Hz)"]
        self._columns = [
            _Column("Event", lambda one: str(one.event.id), lambda one: one.event.id),
            _Column("Time (s)", lambda one: f"{one.event.time_s:.4f}", self._events.order),
            *(_Column(name, partial(_shift_text, n), partial(_shift, n)) for n, name in enumerate(shifts)),
            _Column("Mass", mass_text, lambda one: one.mass_da),
            _Column("Position", _position_text, lambda one: one.position),
            _Column(
                _INDENT + "Flags",
                lambda one: _INDENT + self._flags(one),
                lambda one: self._flags(one) or None,
            ),
        ]
        if self._events.sources != [""]:
            self._columns.insert(-1, _Column("File", lambda one: _INDENT + one.source, self._events.order))
        if self.sorted_by >= len(self._columns):
            self.sorted_by = TIME_COLUMN
        self._altered, self._texts = set(), {}
        self._ranks = {particle.key: self._rank(particle) for particle in self._events.particles}
        self.rows = list(self._events.particles)
        self._sort_rows()
        self.endResetModel()

    def _rank(self, particle: Particle) -> _Rank:
        """Empty cells go last in either direction, and equal ones by their time."""
        value = self._columns[self.sorted_by].value(particle)
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return not self.descending, 0, self._events.order(particle)
        return self.descending, value, self._events.order(particle)

    def _sort_rows(self) -> None:
        self.rows.sort(key=lambda particle: self._ranks[particle.key], reverse=self.descending)
        self._row_of = {}
        self._number_rows(0)

    def _number_rows(self, first: int) -> None:
        self._row_of.update((particle.key, row) for row, particle in enumerate(self.rows[first:], first))

    def _is_in_order(self, row: int) -> bool:
        ranks = [self._ranks[particle.key] for particle in self.rows[max(row - 1, 0) : row + 2]]
        return ranks == sorted(ranks, reverse=self.descending)

    def _reorder(self) -> None:
        """The selection stays with its events."""
        self.layoutAboutToBeChanged.emit()
        held = self.persistentIndexList()
        held_keys = [self.rows[index.row()].key for index in held]
        self._sort_rows()
        pairs = zip(held_keys, held, strict=True)
        self.changePersistentIndexList(
            held, [self.index(self._row_of[key], old.column()) for key, old in pairs]
        )
        self.layoutChanged.emit()

    def _flags(self, particle: Particle) -> str:
        return ", ".join(("excluded",) * (particle.key in self._events.excluded) + particle.flags)

    def _alignment(self, column: int) -> Qt.AlignmentFlag:
        side = Qt.AlignmentFlag.AlignLeft if column == len(self._columns) - 1 else Qt.AlignmentFlag.AlignRight
        return side | Qt.AlignmentFlag.AlignVCenter


def mass_text(particle: Particle) -> str:
    if particle.mass_da is None:
        return ""
    return "≥ " * ("lower-bound" in particle.flags) + format_mass(particle.mass_da, particle.mass_sigma_da)


def _shift(mode: int, particle: Particle) -> float | None:
    """One of several files may have fewer modes."""
    return particle.event.shift_hz[mode] if mode < len(particle.event.shift_hz) else None


def _shift_text(mode: int, particle: Particle) -> str:
    shift_hz = _shift(mode, particle)
    return "" if shift_hz is None else format_measured(shift_hz, particle.event.sigma_hz[mode])


def _position_text(particle: Particle) -> str:
    places = [(particle.position, particle.position_sigma), (particle.position_y, particle.position_y_sigma)]
    return ", ".join(format_measured(place, sigma or 0.0) for place, sigma in places if place is not None)
