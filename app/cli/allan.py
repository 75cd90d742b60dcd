"""`nemscope allan`: the Allan deviation of a log, a trace or a recording."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from akfcore.errors import InputError
from akfcore.results import Event, Update
from akfcore.tracking.model.channel import Channel
from app.analysis import Input, Options, analyse, open_file, parse_modes
from app.analysis.outcome import Progress
from app.cli.output import JsonOption, print_json, print_table, warn
from app.cli.progress import compile_filter, progress_bar
from app.engine.history import History
from app.settings import load_settings
from app.stability import Stability, measure_stability

_SAMPLES = 1 << 19
_COLUMNS = {
    "tau_s": "τ (s)",
    "adev_hz": "σ (Hz)",
    "adev": "σ/f",
    "adev_low": "68% from",
    "adev_high": "to",
    "thermomechanical_limit": "Thermal limit",
    "model": "Model",
}


def _per_mode(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{help} One for each mode, by commas.")


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A frequency log, a trace or a recording.")
    ],
    config: Annotated[Path | None, typer.Option(metavar="RIG.toml", help="Settings of the rig.")] = None,
    f0: Annotated[str | None, _per_mode("HZ", "Resonance, for a trace or a log of shifts.")] = None,
    q: Annotated[str | None, _per_mode("NUMBER", "Quality factor, for a trace.")] = None,
    order: Annotated[str | None, _per_mode("N", "Order of the demodulator's filter.")] = None,
    tc: Annotated[str | None, _per_mode("S", "Time constant of that filter.")] = None,
    phase0: Annotated[str | None, _per_mode("DEG", "Phase at resonance.")] = None,
    amplitude: Annotated[str | None, _per_mode("V", "Amplitude at resonance.")] = None,
    s_th: Annotated[str | None, _per_mode("1/HZ", "Thermomechanical noise, for the limit.")] = None,
    kd: Annotated[str | None, _per_mode("RATIO", "Detection noise over that.")] = None,
    columns: Annotated[str | None, typer.Option(metavar="NAMES", help="The columns in order.")] = None,
    rate: Annotated[float | None, typer.Option(metavar="SA/S", help="Where the file has no time.")] = None,
    skip_events: Annotated[
        bool | None,
        typer.Option(
            "--skip-events/--keep-events",
            help="Find jumps and leave them out. That is the default, except for a frequency log.",
        ),
    ] = None,
    as_json: JsonOption = False,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet, group or variable.")] = None,
    keep_glitches: Annotated[
        bool, typer.Option("--keep-glitches", help="Keep lone readings far from their neighbours.")
    ] = False,
    as_modes: Annotated[
        bool, typer.Option("--as-modes", help="The files are the modes of one run, lowest first.")
    ] = False,
) -> None:
    """Overlapping Allan deviation, against the thermomechanical limit."""
    file, *mode_files = files
    if mode_files and not as_modes:
        raise InputError("Give one file, or add --as-modes if the files are the modes of one run.")
    resonator = {"f0_hz": f0, "q": q, "order": order, "tc_s": tc, "phase0_deg": phase0}
    modes = parse_modes(resonator | {"amplitude_v": amplitude, "s_th_per_hz": s_th, "kd": kd})
    settings = load_settings(config) if config else None
    options = Options(settings, modes, {}, columns, rate, table=table, keep_glitches=keep_glitches)
    source = open_file(file, replace(options, mode_files=tuple(mode_files)))
    log = source.kind == "frequency"
    skip_events = not log if skip_events is None else skip_events
    count = len(source.settings.modes)
    history = History(count, samples=_SAMPLES // count)
    with progress_bar("Reading") as progress:
        events, warnings, channels = _fill(history, source, progress, track=skip_events or not log)
    skipped = events if skip_events else []
    results = [
        measure_stability(
            history,
            source.settings,
            index,
            skipped,
            _SAMPLES // count,
            offset_hz,
            channel=channels[index] if channels else None,
        )
        for index, offset_hz in enumerate(source.offset_hz or [0.0] * count)
    ]
    if not all(result.allan.tau_s.size for result in results):
        raise InputError(f"{file.name} has too few readings between its gaps and jumps: record for longer.")
    if np.isnan(source.offset_hz).any():
        warnings.append("The log holds shifts, not frequencies: give --f0 for the fractional deviation.")
    warn(warnings)
    if as_json:
        tables = [_table(result) for result in results]
        print_json(tables[0] | {"modes": tables, "events_skipped": len(skipped), "warnings": warnings})
        return
    for number, result in enumerate(results, 1):
        if len(results) > 1:
            print(f"Mode {number}")
        _print(_table(result))
        print("\n".join(result.notes))


def _fill(
    history: History, source: Input, progress: Progress, track: bool
) -> tuple[list[Event], list[str], tuple[Channel, ...]]:
    """Read the file into the history, and return its events, its warnings and the tracker's model."""
    if track:
        compile_filter()
        outcome = analyse(
            source,
            progress,
            lambda block, update, setup: history.append(
                block, update, setup.settings.modes, setup.sample_rate_hz
            ),
        )
        return outcome.events, outcome.warnings, outcome.excerpt.channels if outcome.excerpt else ()
    for block in source.blocks():
        unknown = np.full(block.signal.shape, np.nan)
        history.append(block, Update(block.time_s, unknown, unknown, unknown[0]), (), source.sample_rate_hz)
        progress(source.progress)
    return [], source.notes, ()


def _table(result: Stability) -> dict[str, Any]:
    allan, frequency_hz = result.allan, result.frequency_hz
    return {
        "frequency_hz": frequency_hz,
        "tau_s": allan.tau_s,
        "adev_hz": allan.deviation_hz,
        "adev": allan.deviation_hz / frequency_hz,
        "adev_low": allan.low_hz / frequency_hz,
        "adev_high": allan.high_hz / frequency_hz,
        "thermomechanical_limit": result.limit,
        "model": result.model_hz / frequency_hz,
        "pairs": allan.pairs.astype(int),
    }


def _print(table: dict[str, Any]) -> None:
    names = [name for name in _COLUMNS if np.isfinite(table[name]).any()]
    rows = zip(*(table[name] for name in names), strict=True)
    print_table(
        [_COLUMNS[name] for name in names],
        ([f"{tau_s:.6g}", *(f"{value:.4e}" for value in values)] for tau_s, *values in rows),
    )
