"""`nemscope [FILE]`: the window."""

import difflib
from pathlib import Path
from typing import Annotated

import typer

from akfcore.errors import InputError
from app.cli import _MODULES
from app.cli.wildcards import expand
from app.gui.launch import start_qt


def command(
    file: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="A saved analysis, or recordings or traces, to review; or a rig's .toml to connect to.",
        ),
    ] = None,
) -> None:
    """Open the window. The word `open` may be left out."""
    paths = expand(file or [])
    for path in paths:
        _check(path)
    start_qt()
    from app.gui.application import run_window

    run_window(*paths)


def _check(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: give a recording, a trace or a rig file.")
    if not path.exists():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no file {path}. Check the path.")
        close = difflib.get_close_matches(path.name.lower(), _MODULES, n=1)
        remedy = f"Did you mean `nemscope {close[0]}`?" if close else "`nemscope --help` lists the commands."
        raise InputError(f"There is no command or file called {path}. {remedy}")
