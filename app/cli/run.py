"""`nemscope run`: the engine with no window."""

import sys
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Annotated

import typer
from rich.filesize import decimal
from rich.progress import BarColumn, Progress, TextColumn

from akfcore.errors import InputError
from akfcore.mass import Selection, mass_warnings, weigh_all
from akfcore.tracking import is_compiled
from app.cli.groups import with_option_groups
from app.cli.mass_options import MassOptions
from app.cli.output import JsonOption, console, print_json, warn
from app.engine import Engine, Snapshot
from app.quantity import format_duration
from app.report import Report
from app.runs import Run
from app.settings import Settings, load_preset, load_settings, preset_names
from app.stopping import catching_stop_requests

_POLL_S = 0.05


@with_option_groups
def command(
    masses: MassOptions,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"A simulated rig: {', '.join(preset_names())}.")
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="RIG.toml", help="The settings of your rig.")] = None,
    seconds: Annotated[
        float | None, typer.Option(metavar="N", help="Seconds of signal. Without it, run until Ctrl-C.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Make a simulated run repeatable.")] = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Pace the simulator by the clock.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="RUN.h5", help="Record to this file.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Track, steer and record with no window. The exit status is 1 if a fault interfered with the run."""
    if out and config and out.resolve() == config.resolve():
        raise InputError(f"{out} holds the settings: give the recording a file of its own.")
    settings = _settings(preset, config, seed)
    settings = settings.replace(device=masses.device(settings.device))
    masses.check(overwrite, [config, out], reads_files=False)
    simulated = settings.instrument.driver == "simulator"
    with catching_stop_requests() as stop:
        with Engine(settings, realtime=realtime or not simulated, keep_history=False) as engine:
            if out:
                engine.record(out, overwrite=overwrite).result()
            if not is_compiled():
                print("Compiling the filter, which happens only once.", file=sys.stderr)
            warnings = _follow(engine, engine.start(seconds), seconds, stop)
        snapshot, events = engine.snapshot, engine.events.all()
        device, late = masses.calibrated(settings.device, events, masses.selection(Selection()))
        particles = weigh_all(events, device)
        found = masses.results(Run(particles, {"": [(0.0, snapshot.time_s)]}), device)
        late += mass_warnings(particles, device) + found.warnings
        report = Report(
            round(snapshot.time_s, 9),
            snapshot.samples,
            snapshot.lost_samples,
            warnings + late,
            particles,
            engine.true_events,
        )
        # The files come first, since whatever reads the output may have closed with the terminal.
        try:
            found.export()
        finally:
            warn(late)
            if as_json:
                print_json(report.to_json() | found.summary())
            else:
                report.print()
                found.print()
                if out and out.exists():
                    console().print(f"The recording {out} has {decimal(out.stat().st_size)}.")
            sys.stdout.flush()
    if snapshot.error:
        raise typer.Exit(1)
    if found.calibration_failed:
        raise typer.Exit(2)


def _settings(preset: str | None, config: Path | None, seed: int | None) -> Settings:
    if preset is not None and config is None:
        settings = load_preset(preset)
    elif config is not None and preset is None:
        settings = load_settings(config)
    else:
        raise InputError(
            f"Give either --config RIG.toml, or --preset with one of {', '.join(preset_names())}."
        )
    if any(mode.calibration == "none" for mode in settings.modes):
        raise InputError(
            f"{config} does not describe the resonance: give each of its [[modes]] f0_hz and q, "
            "or sweep in the window and save the settings from there."
        )
    if seed is None:
        return settings
    if settings.instrument.driver != "simulator":
        raise InputError("--seed is for the simulator only: leave it out.")
    return settings.replace(simulator=settings.simulator.replace(seed=seed))


def _follow(engine: Engine, started: Future[None], seconds: float | None, stop: Event) -> list[str]:
    """Show the run until it ends, and return its warnings."""
    warnings: list[str] = []
    told = 0
    # A simulated run needs no account of what is played, nor of the computer's sleep.
    levels = (
        ("warning", "error") if engine.true_events is not None else ("info", "change", "warning", "error")
    )

    def tell(snapshot: Snapshot) -> None:
        nonlocal told
        for message in snapshot.messages:
            if message.number > told and message.level in levels:
                if message.level in ("warning", "error"):
                    warnings.append(message.text)
                with suppress(OSError):  # the terminal may have closed a moment ago
                    print(
                        f"{message.level.title()} at {message.time_s:.1f} s: {message.text}", file=sys.stderr
                    )
            told = max(told, message.number)

    while not (started.done() or stop.is_set()):
        time.sleep(_POLL_S)
    if started.done():
        started.result()
    screen = console(stderr=True)
    columns = BarColumn(bar_width=10), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as progress:
        bar = progress.add_task("", total=seconds)
        while (snapshot := engine.snapshot).running and not stop.is_set():
            tell(snapshot)
            progress.update(bar, completed=snapshot.time_s, description=_status(snapshot, len(engine.events)))
            time.sleep(_POLL_S)
    engine.stop().result()
    tell(engine.snapshot)
    return warnings


def _status(snapshot: Snapshot, events: int) -> str:
    parts = [f"{snapshot.time_s:.1f} s", f"{events} events", f"loop {'/'.join(snapshot.loops)}"]
    if snapshot.phase != "streaming":
        parts.append(snapshot.phase)
    if snapshot.recording:
        parts.append(decimal(snapshot.recording_bytes))
    if snapshot.disk_left_s is not None:
        parts.append(f"disk full in {format_duration(snapshot.disk_left_s)}")
    return ", ".join(parts)
