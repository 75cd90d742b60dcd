"""Tell a file's format from its content, whatever its name ends in, and choose among its tables."""

import re
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

from akfcore.errors import InputError
from drivers.files import labone
from drivers.files.arrays import OpenTree, tables_of, unreadable_in
from drivers.files.labone_nodes import labone_tables
from drivers.files.lvm import LvmFile, is_lvm
from drivers.files.names import parse_name
from drivers.files.nanonis import NanonisFile, is_nanonis
from drivers.files.npz import Archive
from drivers.files.source import LayoutError, Source, Tables
from drivers.files.table import Table
from drivers.files.tdms import tdms_tables
from drivers.files.text import open_binary, open_text
from drivers.files.touchstone import is_touchstone, touchstone_tables
from drivers.files.trees import is_hdf5, load_matlab, open_hdf5, open_npy
from drivers.files.workbook import is_packed_workbook, workbook_tables

# For the window's dialogs. The reader itself goes by content.
FILE_PATTERNS = (
    "*.csv *.txt *.dat *.tsv *.lvm *.npy *.npz *.h5 *.hdf5 *.mat *.tdms *.xlsx *.xlsb *.xls *.ods *.s?p *.ts"
)
_HEAD_CHARACTERS = 1 << 16
_LISTED_TABLES = 12
_SIGNALS = ("x", "phase", "amplitude", "frequency", "shift")


class TableError(LayoutError):
    """The file holds several tables, and `names` are those to choose from."""

    def __init__(self, cause: str, names: list[str]) -> None:
        super().__init__(cause, f'Choose one, as in --table "{names[0]}".')
        self.args, self.names = (cause, names), names


def open_source(path: Path, width: int | None = None, table: str | None = None) -> Source:
    """`width` is the number of columns that the user named, which settles whether `1,5` is one or two."""
    tables = open_tables(path, width)
    if table and "" in tables:
        raise InputError(f"{path.name} holds one table, which has no name. Leave out --table.")
    if table:
        name = next((name for name in tables if name.lower() == table.lower()), None)
        if name is None:
            raise TableError(
                f"{path.name} has no table {table!r}, but {_listed(list(tables))}.", list(tables)
            )
        return tables[table if table in tables else name]()
    if len(tables) == 1:
        return next(iter(tables.values()))()
    return _only_table_of_use(path, tables)


def open_tables(path: Path, width: int | None = None) -> Tables:
    """A file's sheets, groups, structs or S-parameters. There is at least one."""
    with open_binary(path) as stream:
        start = stream.read(_HEAD_CHARACTERS)
    if is_hdf5(start) or start.startswith(b"MATLAB 7.3"):
        tables = _array_tables(path, partial(open_hdf5, path, {}))
    # MATLAB's version 4 has no mark, and starts with a small whole number.
    elif start.startswith(b"MATLAB 5.0") or (path.suffix.lower() == ".mat" and b"\0\0" in start[:4]):
        loaded = load_matlab(path)
        tables = _array_tables(path, lambda: nullcontext(loaded))
    elif start.startswith(b"\x93NUMPY"):
        tables = _array_tables(path, partial(open_npy, path))
    elif start.startswith(b"TDSm"):
        tables = tdms_tables(path)
    elif start.startswith(b"TDSh"):
        raise InputError(f"{path.name} is the index of a TDMS file. Open the .tdms file beside it.")
    elif start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK") and is_packed_workbook(path)):
        tables = workbook_tables(path, width)
    elif start.startswith((b"PK\3\4", b"PK\5\6")):
        tables = {"": partial(Archive, path)}
    else:
        tables = _text_tables(path, width)
    if not tables:
        raise InputError(f"{path.name} holds no vectors of numbers. Save each column as a plain array.")
    return tables


def _array_tables(path: Path, open_tree: OpenTree) -> Tables:
    with open_tree() as tree:
        tables = labone_tables(path, open_tree, tree) or tables_of(path, open_tree, tree)
        if not tables and (cause := unreadable_in(tree)):
            raise InputError(f"{path.name} holds no vectors of numbers. {cause}")
    return tables


def _text_tables(path: Path, width: int | None) -> Tables:
    with open_text(path) as stream:
        head = stream.read(_HEAD_CHARACTERS)
    if not head:
        raise InputError(f"{path.name} is empty. Save or export it again.")
    if head.startswith("# Created by Octave") and re.search(r"^# name: ", head, re.MULTILINE):
        raise InputError(
            f"{path.name} is in Octave's own text, with one variable after another. Save it with save -v7."
        )
    if is_touchstone(path, head):
        return touchstone_tables(path)
    if is_nanonis(head):
        return {"": partial(NanonisFile, path, width, head)}
    if is_lvm(head):
        return {"": partial(LvmFile, path, width, head)}
    if sweeper := re.search(
        r'^\W*chunk[" ]*([;,\t]).*size\W+fieldname', head[:4096], re.MULTILINE | re.IGNORECASE
    ):
        return {"": partial(labone.read_sweeper_csv, path, sweeper[1])}
    if re.search(r'^[ "]*% *Module:', head[:4096], re.MULTILINE):
        return {"": partial(labone.read_plot, path, width)}
    return {"": partial(Table, path, width)}


def _only_table_of_use(path: Path, tables: Tables) -> Source:
    """Notes and settings often have tables of their own. Between two tables of data, the user must choose."""
    first = next(iter(tables))
    if re.fullmatch(r"[SYZHG]21", first):  # Touchstone's transmission
        readable = {first: tables[first]()}
    else:
        readable = {}
        for name, open_table in tables.items():
            with suppress(InputError):
                readable[name] = open_table()
    # A table with no headings may be data too, unless it is as short as a list of settings.
    useful = [name for name, source in readable.items() if _has_signal(source) or len(source.preview) > 50]
    useful = useful or list(readable)
    if not useful:
        return tables[first]()
    if len(useful) > 1:
        raise TableError(f"{path.name} holds several tables: {_listed(useful)}.", useful)
    source = readable[useful[0]]
    others = [name for name in tables if name != useful[0]]
    source.note(
        f"The table {useful[0]!r} was read. The file also has {_listed(others)}: choose with --table."
    )
    return source


def _has_signal(source: Source) -> bool:
    return any(name and name.quantity in _SIGNALS for name in map(parse_name, source.headings))


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED_TABLES} more" if len(names) > _LISTED_TABLES else ""
    return ", ".join(repr(name[:60]) for name in names[:_LISTED_TABLES]) + more
