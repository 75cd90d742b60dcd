"""From the outcomes of an analysis's sources and the options for masses to one spectrum."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from akfcore.mass import mass_warnings, weigh_all
from app.analysis import Options
from app.analysis.pool import Pool
from app.analysis.saved import Analysis, Exclusion
from app.cli.mass_options import MassOptions, MassResults
from app.cli.progress import progress_bar
from app.runs import OtherFile, Run, for_calibration, read_other_file

# The options that shape the spectrum beyond the selection. An analysis keeps them, as typed, in its `view`.
_VIEW_OPTIONS = {"blank": str, "overlay": str, "mass_unit": str, "mass_range": str, "histogram": bool}


@dataclass(frozen=True)
class Findings:
    """The pool's analysis holds all that the options changed, so saving it gives these findings again."""

    pool: Pool
    masses: MassResults
    warnings: list[str]


def with_saved_view(masses: MassOptions, analysis: Analysis) -> MassOptions:
    """What was typed prevails, so that --blank "" does without a saved blank."""
    saved = {
        name: analysis.view[name]
        for name, kind in _VIEW_OPTIONS.items()
        if isinstance(analysis.view.get(name), kind) and getattr(masses, name) in (None, False)
    }
    return replace(masses, **saved)


def load_devices(analysis: Analysis, masses: MassOptions, beside: Path) -> Analysis:
    """Apply the options to each device, and read its files. One calibration serves all sources."""
    sources = [
        source.replace(
            device=masses.device(source.device, source.path)
            if source.device and not masses.known_mass
            else None
        )
        for source in analysis.sources
    ]
    return analysis.replace(sources=sources, device=masses.device(analysis.device, beside))


def weigh_results(pool: Pool, masses: MassOptions) -> Findings:
    analysis, saved = pool.analysis, pool.selection
    chosen = masses.selection(saved, analysis.parts)
    device, doubts = masses.calibrated(analysis.device, *for_calibration(pool.unweighed, chosen))
    devices = analysis.replace(device=device).devices
    particles = [
        particle
        for name, one in pool.outcomes.items()
        for particle in weigh_all(one.events, devices[name], name)
    ]

    def read_file(path: Path) -> OtherFile:
        with progress_bar(f"Analysing {path.name}") as progress:
            return read_other_file(
                path, analysis.sources[0].options if analysis.sources else Options(), progress
            )

    found = masses.results(Run(particles, pool.tracked_s), device, analysis.parts, read_file, saved)
    warnings = pool.warnings + doubts + mass_warnings(particles, device) + found.warnings
    return Findings(replace(pool, analysis=_updated(analysis, found, saved.excluded_in)), found, warnings)


def _updated(
    analysis: Analysis, found: MassResults, already_excluded: Collection[tuple[str, int]]
) -> Analysis:
    typed = [
        Exclusion.of(particle.event, analysis.names.index(particle.source))
        for particle in found.particles
        if particle.event.id in found.selection.excluded
        and (particle.source, particle.event.id) not in already_excluded
    ]
    view = {name: value for name, value in analysis.view.items() if name not in _VIEW_OPTIONS}
    view |= {name: value for name in _VIEW_OPTIONS if (value := getattr(found.options, name))}
    segment_names = {segment.name for segment in analysis.parts}
    for name in view.keys() & {"blank", "overlay"}:
        if view[name] not in segment_names and Path(view[name]).is_file():
            view[name] = str(Path(view[name]).resolve())
    return analysis.replace(
        device=found.device, selection=found.selection, exclusions=[*analysis.exclusions, *typed], view=view
    )
