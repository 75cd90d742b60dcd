"""The `nemscope` command. Each subcommand is the function `command` of one module."""

import atexit
import gc
import importlib
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from akfcore.errors import InputError
from drivers.lockin import InstrumentError

_MODULES = {
    "open": "window",
    "demo": "demo",
    "run": "run",
    "analyze": "analyze",
    "fingerprint": "fingerprint",
    "fit-sweep": "fit_sweep",
    "allan": "allan",
    "compare": "compare",
    "emulate": "emulate",
}


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe uses a code page that lacks τ and σ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or (words[0] not in _MODULES and words[0] not in ("--help", "-h", "--version")):
        words.insert(0, "open")
    if _MODULES.get(words[0]) not in ("window", "demo"):  # there, a long collection would cost a frame
        _collect_less()
    cli = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    cli.callback(invoke_without_command=True)(_options)
    # Importing only the command in use keeps start-up short.
    for name in [words[0]] if words[0] in _MODULES else _MODULES:
        module = importlib.import_module(f"app.cli.{_MODULES[name]}")
        # A mistyped command lands in `open`, which names it, whatever options follow.
        cli.command(name, context_settings={"ignore_unknown_options": name == "open"})(module.command)
    try:
        cli(words, prog_name="nemscope")
    except (InputError, InstrumentError) as error:
        print(f"nemscope: {error}", file=sys.stderr)
        sys.exit(2)


def _collect_less() -> None:
    """Importing Numba and SciPy makes some 200,000 objects, none of them garbage. Searching them again and
    again, and taking them apart at exit, costs a fifth of a short analysis.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _options(
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Track a nanomechanical resonator and weigh what lands on it. `nemscope [FILE]` opens the window."""
    if show_version:
        print(f"NEMScope {version('nemscope')}")
