"""The report's tables. Settings appear under the labels and in the units of the window."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from akfcore.mass import Particle, Segment
from akfcore.params import Params
from app.analysis.outcome import Outcome
from app.analysis.pool import Pool
from app.analysis.saved import Analysis
from app.field_text import extra, spell
from app.runs import Run
from app.settings import DrivenMode

_MOST_LOG_LINES = 2000


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


def spell_clock(iso: str) -> str:
    """In the time zone in which it was taken, if it names one."""
    clock = datetime.fromisoformat(iso)
    return f"{clock if clock.tzinfo else clock.astimezone():%Y-%m-%d %H:%M:%S %z}"


def sources(analysis: Analysis) -> list[Table]:
    rows = []
    for source in analysis.sources:
        options = source.options
        read_as = {"columns": options.columns, "Sa/s": options.rate_hz, "table": options.table}
        how = [f"{name}: {value}" for name, value in read_as.items() if value]
        if options.keep_glitches:
            how.append("glitches kept")
        rows += [[str(path.resolve()), *_file_facts(path), "; ".join(how)] for path in source.paths]
    if analysis.live:
        rows.append(
            ["A live run. Its events outside any recording above were kept as they came.", "", "", ""]
        )
    return [Table("", ["File", "Bytes", "Modified", "Read with"], rows)]


def calibration(analysis: Analysis, runs: Mapping[str, Outcome]) -> list[Table]:
    """The device, and what a sweep gives of each mode."""
    shared = any(source.device is None for source in analysis.sources) or not analysis.sources
    devices = {"Value": analysis.device} if shared else {}
    devices |= {str(source.path): source.device for source in analysis.sources if source.device}
    if any(device.geometry or device.can_weigh for device in devices.values()):
        found = [_side_by_side("Device", devices)]
    else:
        found = [Table("Device", [], [["No device was described, so there are no masses."]])]
    for run, title in _titled(runs, "Resonator"):
        if not run.log_noise:
            found.append(_side_by_side(title, _by_mode(run.settings.modes), _resonator_fields()))
    return found


def settings(analysis: Analysis, runs: Mapping[str, Outcome]) -> list[Table]:
    """Those with which tracking began. The log has any later change."""
    found = []
    for run, title in _titled(runs, "Modes"):
        if run.log_noise:
            found.append(_log_noise(title, run))
        else:
            others = [name for name in DrivenMode.model_fields if name not in _resonator_fields()]
            found.append(_side_by_side(title, _by_mode(run.settings.modes), others))
    for run, title in _titled(runs, "Detector"):
        table = _side_by_side(title, {"Value": run.settings.detector})
        in_force = [["Threshold in force", f"{run.threshold:.4g}"]] if run.threshold else []
        found.append(Table(title, table.headings, [*table.rows, *in_force]))
    for part, name in (("instrument", "Instrument"), ("wiring", "Wiring"), ("loop", "Slow loop")):
        for run, title in _titled(runs, name):
            if run.log:  # a trace does not say
                found.append(_side_by_side(title, {"Value": getattr(run.settings, part)}))
    filters = [name for name in type(analysis.selection).model_fields if not name.startswith("excluded")]
    return [*found, _side_by_side("Selection for the spectrum", {"Value": analysis.selection}, filters)]


def work(pool: Pool, particles: Sequence[Particle]) -> list[Table]:
    analysis, names = pool.analysis, pool.analysis.names
    run, selection = Run(particles, pool.tracked_s), pool.selection

    def part_row(part: Segment) -> list[str]:
        times = [f"{time_s:.3f}" if math.isfinite(time_s) else "" for time_s in (part.start_s, part.end_s)]
        count = sum(map(selection.during(part).covers, particles))
        tracked_s = run.segment(selection, part).exposure_s
        return [
            part.name,
            part.source if part.source != part.name else "",
            *times,
            f"{tracked_s:.4g}",
            str(count),
        ]

    exclusions = [[names[one.source], str(one.event_id), f"{one.time_s:.5f}"] for one in analysis.exclusions]
    notes = [[names[note.source], f"{note.time_s:.3f}", note.text] for note in analysis.notes]
    return [
        Table(
            "Segments",
            ["Name", "File", "From (s)", "To (s)", "Tracked (s)", "Events"],
            list(map(part_row, analysis.parts)),
        ),
        Table("Excluded events", ["File", "Id", "Time (s)"], exclusions),
        Table("Notes", ["File", "Time (s)", "Note"], notes),
    ]


def log(runs: Mapping[str, Outcome], words: Callable[[str], str]) -> list[Table]:
    found = []
    for run, title in _titled(runs, ""):
        rows = [
            [spell_clock(n.clock), f"{n.time_s:.3f}", n.level, n.text if n.level == "note" else words(n.text)]
            for n in run.log[:_MOST_LOG_LINES]
        ]
        if len(run.log) > len(rows):
            rows.append(["", "", "", f"and {len(run.log) - len(rows):,} more lines"])
        found.append(Table(title, ["Clock", "Time (s)", "Kind", "Text"], rows))
    return found


def _file_facts(path: Path) -> list[str]:
    try:
        status = path.stat()
    except OSError:
        return ["not found", ""]
    return [f"{status.st_size:,}", spell_clock(datetime.fromtimestamp(status.st_mtime).isoformat())]


def _titled(runs: Mapping[str, Outcome], title: str) -> Iterator[tuple[Outcome, str]]:
    return ((run, ": ".join(filter(None, (title, name)))) for name, run in runs.items())


def _by_mode(modes: Sequence[Params]) -> dict[str, Params]:
    return {f"Mode {number}": mode for number, mode in enumerate(modes, 1)}


def _resonator_fields() -> list[str]:
    return [name for name, field in DrivenMode.model_fields.items() if extra(field, "group") == "Resonator"]


def _side_by_side(title: str, columns: Mapping[str, Params], names: Collection[str] | None = None) -> Table:
    """One row for each setting. Those that are blank throughout are left out."""
    rows, fields = [], type(next(iter(columns.values()))).model_fields
    for name, field in fields.items():
        values = [getattr(params, name) for params in columns.values()]
        if name == "learnt":  # it lists other settings
            values = [tuple(fields[one].title if one in fields else one for one in own) for own in values]
        if (names is None or name in names) and any(value not in (None, (), "") for value in values):
            rows.append([field.title or name, *(spell(value, field) for value in values)])
    return Table(title, ["Setting", *columns], rows)


def _log_noise(title: str, run: Outcome) -> Table:
    """The modes of a frequency log are placeholders. What describes it is the noise that was learnt."""
    columns = [{"response": log.response.describe()} | log.noise.describe() for log in run.log_noise]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name.capitalize(), *(column.get(name, "none") for column in columns)] for name in names]
    return Table(f"{title} (the log's noise, as learnt)", ["Part", *_by_mode(run.settings.modes)], rows)
