"""`nemscope fingerprint`: learn a device from landings of one species."""

from pathlib import Path
from typing import Annotated

import typer

from akfcore.errors import InputError
from akfcore.mass import Selection, learn_fingerprint, learning_curve, parse_mass
from akfcore.mass.advice import fingerprint_warnings
from app.cli.groups import option, with_option_groups
from app.cli.mass_options import MassOptions
from app.cli.output import JsonOption, console, print_json, print_table, warn
from app.cli.progress import progress_bar
from app.cli.tracking_options import TrackingOptions, analyse_sources
from app.cli.wildcards import expand
from app.fingerprints import save_fingerprint
from app.targets import check_targets


@with_option_groups
def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Landings of one species on one device.")
    ],
    mass: Annotated[str, option("MASS", "That species' mass, as in 800kDa.", "--mass")],
    out: Annotated[Path, option("FILE", "Write the fingerprint here, for --fingerprint.")],
    tracking: TrackingOptions,
    time_range: Annotated[str | None, option("FROM,TO", "Use only these times, in seconds.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Learn how a device of any shape responds, so that it can weigh with no geometry and no device mass."""
    mass_da = parse_mass(mass)
    times = MassOptions(time_range=time_range).selection(Selection())
    check_targets([out], [*expand(files), tracking.config], overwrite)
    pool = analyse_sources(tracking.gather(files), tracking.jobs)
    if failure := next((result for result in pool.results if isinstance(result, str)), None):
        raise InputError(failure)
    selection = times.replace(excluded_in=pool.selection.excluded_in)
    events, warnings = [one.event for one in pool.unweighed if selection.covers(one)], pool.warnings
    warn(warnings)
    with progress_bar("Learning") as progress:
        fingerprint = save_fingerprint(learn_fingerprint(events, mass_da, progress), out)
        counts, errors = learning_curve(fingerprint)
    advice = fingerprint_warnings(fingerprint)
    warn(advice)
    if as_json:
        print_json(
            {
                "out": str(out),
                "mass_da": mass_da,
                "modes": fingerprint.modes,
                "bare_hz": fingerprint.bare_hz,
                "landings": len(fingerprint.loads),
                "left_out": fingerprint.left_out,
                "median_error": fingerprint.median_error,
                "learning_curve": [
                    {"landings": count, "median_error": error}
                    for count, error in zip(counts, errors, strict=True)
                ],
                "warnings": warnings + advice,
            }
        )
        return
    console().print(f"{fingerprint.describe()} It is saved in {out}.")
    print_table(
        ("Landings", "Median error"), [(str(n), f"{e:.2%}") for n, e in zip(counts, errors, strict=True)]
    )
