"""The `nemscope` command. Each command has a module, which imports heavy libraries only when it runs."""

import sys

import typer

from akfcore.errors import InputError
from drivers.lockin import InstrumentError

cli = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def main() -> None:
    try:
        cli(prog_name="nemscope")
    except (InputError, InstrumentError) as error:
        print(f"nemscope: {error}", file=sys.stderr)
        sys.exit(2)
