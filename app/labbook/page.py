"""The report's parts, and their way into the template, which keeps every text as text."""

import base64
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from akfcore.mass import Particle, Spectrum
from app.analysis.outcome import Outcome
from app.analysis.pool import Pool
from app.analysis.saved import Analysis
from app.analysis.troubles import troubles
from app.export import Display, peak_table
from app.figures import draw, render
from app.labbook import plots, tables
from app.labbook.tables import Table
from app.mass_figures import position_figure, shifts_figure, spectrum_figure
from app.quantity import format_quantity
from app.report import event_table
from app.targets import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_EVENTS = 5000  # a browser lays out more than this only slowly


def write_report(
    path: Path,
    pool: Pool,
    particles: Sequence[Particle],
    warnings: Sequence[str],
    spectrum: Spectrum,
    display: Display,
    words: Callable[[str], str] = str,
) -> None:
    """Write the page, replacing any file there. Nothing is analysed again, and any thread may call this.

    `words` may reword the program's own messages.
    """
    import jinja2

    analysis, runs = pool.analysis, pool.outcomes
    weighed = any(particle.mass_da is not None for particle in particles)
    figures: list[tuple[str, Figure]] = []
    if weighed:
        figures.append(("Mass spectrum", spectrum_figure(spectrum, display)))
    elif particles:
        figures.append(("Shifts", shifts_figure([particle.event for particle in particles])))
    if any(particle.position is not None for particle in spectrum.particles):
        figures.append(("Positions", position_figure(spectrum, display)))
    figures += [(title, draw(panels)) for title, panels in plots.of_run(pool, particles)]
    headings, rows = event_table(particles[:_MOST_EVENTS], pool.selection)
    source = (files("resources") / "report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = template.render(
        title=analysis.sample or ", ".join(run.path.name for run in runs.values()) or "NEMScope report",
        facts=_facts(analysis, list(runs.values()), particles),
        warnings=list(map(words, _every_warning(warnings, runs))),
        in_spectrum=f"{spectrum.name}: " * bool(spectrum.name) + spectrum.describe(display.range_da)
        if weighed
        else "",
        peaks=Table("", *peak_table(spectrum, display.unit)) if weighed else None,
        figures=[(title, base64.b64encode(render(figure, "png")).decode()) for title, figure in figures],
        sections={
            "Source files": tables.sources(analysis),
            "Calibration": tables.calibration(analysis, runs),
            "Settings": tables.settings(analysis, runs),
            "Segments, exclusions and notes": tables.work(pool, particles),
            "Log of the run": tables.log(runs, words),
        },
        events=Table("", headings, rows),
        unlisted=len(particles) - len(rows),
    )
    write_file(path, page)


def _facts(analysis: Analysis, runs: Sequence[Outcome], particles: Sequence[Particle]) -> dict[str, str]:
    begun = sorted(run.log[0].clock for run in runs if run.log)
    facts = {
        "Sample": analysis.sample or "not stated",
        "Rig": ", ".join(dict.fromkeys(run.settings.name for run in runs if run.settings.name)),
        "Measured": tables.spell_clock(begun[0]) if begun else "",
        "Signal": f"{format_quantity(sum(run.duration_s for run in runs), 's', 6)}: "
        f"{sum(run.samples for run in runs):,} samples, and {sum(run.lost_samples for run in runs):,} lost",
        "Events": f"{len(particles):,}",
        "Report": f"{tables.spell_clock(datetime.now().isoformat())}, by NEMScope {version('nemscope')}",
    }
    return {name: text for name, text in facts.items() if text}


def _every_warning(warnings: Sequence[str], runs: Mapping[str, Outcome]) -> list[str]:
    """Those of the analysis, and then those that the runs raised as they went on, each once."""
    listed = dict.fromkeys(warnings)
    for name, run in runs.items():
        where = f"{name}: " if name else ""
        for text, told in ({text: text for text in run.warnings} | troubles(run.log)).items():
            if not any(said.startswith(where) and said.endswith(text) for said in listed):
                listed[where + told] = None
    return list(listed)
