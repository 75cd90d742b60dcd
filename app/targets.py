"""The check on a file that a command is about to write."""

from pathlib import Path

from akfcore.errors import InputError


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse before the work starts, so that none of it is lost."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists: choose another name, or add --overwrite.")
