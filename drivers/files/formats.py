"""Tell a file's format from its content, whatever its name ends in."""

import re
from pathlib import Path

from akfcore.errors import InputError
from drivers.files import labone
from drivers.files.npz import Archive
from drivers.files.source import Source
from drivers.files.table import Table
from drivers.files.text import open_binary, open_text


def is_hdf5(path: Path) -> bool:
    return _starts_with(path, b"\x89HDF")


def open_source(path: Path, width: int | None = None) -> Source:
    """`width` is the number of columns that the user named, which settles whether `1,5` is one or two."""
    if is_hdf5(path):
        return labone.read_hdf5(path)
    if _starts_with(path, (b"PK\3\4", b"PK\5\6")):
        return Archive(path)
    with open_text(path) as stream:
        head = stream.read(4096)
    if not head:
        raise InputError(f"{path.name} is empty. Save or export it again.")
    if sweeper := re.search(r'^\W*chunk[" ]*([;,\t]).*size\W+fieldname', head, re.MULTILINE | re.IGNORECASE):
        return labone.read_sweeper_csv(path, sweeper[1])
    if re.search(r'^[ "]*% *Module:', head, re.MULTILINE):
        return labone.read_plot(path, width)
    return Table(path, width)


def _starts_with(path: Path, signatures: bytes | tuple[bytes, ...]) -> bool:
    with open_binary(path) as stream:
        return stream.read(8).startswith(signatures)
