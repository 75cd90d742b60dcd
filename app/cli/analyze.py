"""`nemscope analyze`: the estimator on recordings, traces and saved analyses."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from akfcore.errors import InputError
from app.analysis import Outcome
from app.analysis.estimates import check_estimates_suffix, writing_estimates
from app.analysis.saved import Analysis, save_analysis
from app.cli.findings import Findings, load_devices, weigh_results, with_saved_view
from app.cli.groups import option, with_option_groups
from app.cli.mass_options import MassOptions
from app.cli.output import JsonOption, console, print_json, warn
from app.cli.tracking_options import SinkMaker, TrackingOptions, analyse_sources
from app.noise import describe_responses
from app.report import Report
from app.targets import check_targets


@with_option_groups
def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings, traces or logs, or a saved analysis.")
    ],
    tracking: TrackingOptions,
    masses: MassOptions,
    estimates: Annotated[Path | None, option("CSV|NPZ", "Write the estimate at every sample.")] = None,
    save: Annotated[Path | None, option("DAY.nemscope", "Keep this analysis, to open it again.")] = None,
    report: Annotated[Path | None, option("DAY.html", "Write one page for the lab book.")] = None,
    sample: Annotated[str | None, option("TEXT", "The sample's name, for --save and --report.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Find and weigh the events in files. Several files give one table and one spectrum."""
    analysis = tracking.gather(files)
    if sample is not None:
        analysis = analysis.replace(sample=sample)
    masses = with_saved_view(masses, analysis)
    inputs = _inputs(analysis, tracking, masses)
    _check_kinds(analysis, estimates, report)
    masses.check(overwrite, [*inputs, *files, estimates, save, report], analysis.parts)
    check_targets([estimates, report], [*inputs, *files], overwrite)
    check_targets([save], [*inputs, estimates, report], overwrite)  # it may be the analysis that was opened
    analysis = load_devices(analysis, masses, beside=files[0])

    sinks: list[SinkMaker] = [partial(writing_estimates, estimates)] if estimates else []
    found = weigh_results(analyse_sources(analysis, tracking.jobs, sinks, overviews=bool(report)), masses)
    failed = found.masses.calibration_failed
    # The files come first, and what was found is printed even if one of them fails.
    try:
        if save and not failed:
            save_analysis(found.pool.analysis, save, overwrite)
        found.masses.export()
        if report and not failed:
            _write_report(report, found)
    finally:
        _print(found, as_json)
    if failed or len(found.pool.outcomes) < len(found.pool.results):
        raise typer.Exit(2)


def _inputs(analysis: Analysis, tracking: TrackingOptions, masses: MassOptions) -> list[Path | None]:
    named = [masses.blank, masses.overlay, analysis.device.mode_shapes, analysis.device.fingerprint]
    return [
        *(path for source in analysis.sources for path in source.paths),
        *(Path(str(name)) for name in named if name),
        *(tracking.config, masses.mode_shapes, masses.fingerprint),
    ]


def _check_kinds(analysis: Analysis, estimates: Path | None, report: Path | None) -> None:
    if estimates:
        if len(analysis.sources) != 1:
            raise InputError("--estimates is for the samples of one file: analyse the files one at a time.")
        check_estimates_suffix(estimates)
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page: end {report.name} in .html. A browser prints it as PDF.")


def _write_report(path: Path, found: Findings) -> None:
    from app.labbook import write_report  # slow to import

    masses = found.masses
    write_report(path, found.pool, masses.particles, found.warnings, masses.spectrum, masses.display)


def _print(found: Findings, as_json: bool) -> None:
    warn(found.warnings)
    outcomes, results = list(found.pool.outcomes.values()), found.pool.results
    several = len(results) > 1
    report = Report(
        round(sum(outcome.duration_s for outcome in outcomes), 9),
        sum(outcome.samples for outcome in outcomes),
        sum(outcome.lost_samples for outcome in outcomes),
        found.warnings,
        found.masses.particles,
    )
    if as_json:
        listing = {"files": list(map(_file_entry, found.pool.analysis.names, results))} if several else {}
        print_json(report.to_json() | found.masses.summary() | listing)
    else:
        report.print()
        if several:
            console().print(f"{len(outcomes)} of {len(results)} files were analysed.")
        elif outcomes and outcomes[0].excerpt:
            for sentence in describe_responses(outcomes[0].excerpt.channels):
                console().print(sentence)
        found.masses.print()


def _file_entry(name: str, result: Outcome | str) -> dict[str, Any]:
    if isinstance(result, str):
        return {"file": name, "error": result}
    totals = {key: getattr(result, key) for key in ("duration_s", "samples", "lost_samples", "warnings")}
    return {"file": name, "error": None, "event_count": len(result.events), **totals}
