"""The files that a command line names."""

from collections.abc import Sequence
from pathlib import Path


def expand(files: Sequence[Path]) -> list[Path]:
    """Windows leaves wildcards to the program. A file that is named twice would count twice."""
    paths: dict[Path, Path] = {}
    for file in files:
        wild = any(mark in file.name for mark in "*?") and not file.exists()
        for path in (sorted(file.parent.glob(file.name.replace("**", "*"))) if wild else []) or [file]:
            paths.setdefault(path.resolve(), path)
    return list(paths.values())
