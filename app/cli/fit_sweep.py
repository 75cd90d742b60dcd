"""`nemscope fit-sweep`: resonance parameters from a sweep."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.output import JsonOption, print_json, warn
from app.sweeps import fit_file, summarise
from drivers.files import read_sweep


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Frequency with x and y, or amplitude and phase.")
    ],
    columns: Annotated[
        str | None, typer.Option(metavar="NAMES", help="The columns in order, with - to skip one.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a resonance to a frequency sweep. Uncertainties are standard errors."""
    fit = fit_file(read_sweep(file, columns))
    warn(fit.warnings)
    if as_json:
        values = {name: value for name, value in vars(fit).items() if not name.startswith("_")}
        print_json({"found": fit.found, "linewidth_hz": fit.linewidth_hz} | values)
    else:
        print("\n".join(f"{label:<14}{text}" for label, text in summarise(fit).items()) or "No resonance.")
