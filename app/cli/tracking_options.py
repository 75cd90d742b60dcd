"""The options that say how files are read and tracked, which `analyze` and `fingerprint` share."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import typer

from akfcore.errors import InputError
from app.analysis import Input, Options, Outcome, analyse, open_file, parse_modes
from app.analysis.batch import analyse_all
from app.analysis.gather import gather
from app.analysis.options import OPTION_NAMES
from app.analysis.outcome import Sink
from app.analysis.pool import Pool
from app.analysis.saved import Analysis
from app.cli.groups import option
from app.cli.progress import compile_filter, progress_bar
from app.cli.wildcards import expand
from app.engine.history import History
from app.settings import load_settings

Text = str | None
SinkMaker = Callable[[Input], AbstractContextManager[Sink]]


@dataclass(frozen=True)
class TrackingOptions:
    """Each field is one option. Those of a mode are text, since they may list one value for each."""

    config: Annotated[Path | None, option("RIG.toml", "Settings, which the options override.")] = None
    f0: Annotated[Text, option("HZ", "Resonance. For several modes: one each, by commas.")] = None
    q: Annotated[Text, option("NUMBER", "Quality factor: one for all modes, or one each.")] = None
    q_uncertainty: Annotated[Text, option("FRACTION", "Relative error of Q.")] = None
    pull: Annotated[Text, option("HZ", "How far the amplitude has moved the peak (0).")] = None
    order: Annotated[Text, option("N", "Order of the demodulator's filter (none).")] = None
    tc: Annotated[Text, option("S", "Time constant of that filter.")] = None
    phase0: Annotated[Text, option("DEG", "Phase at resonance (from the start).")] = None
    amplitude: Annotated[Text, option("V", "Amplitude at resonance (from the start).")] = None
    phase_sign: Annotated[Text, option("1|-1", "-1 if the phase rises in an upward sweep.")] = None
    s_th: Annotated[Text, option("1/HZ", "Thermomechanical noise (learnt).")] = None
    kd: Annotated[Text, option("RATIO", "Detection noise over that (learnt).")] = None
    wander: Annotated[Text, option("HZ²/S", "Random walk of the resonance (learnt).")] = None
    flicker: Annotated[Text, option("ADEV", "Plateau of the fractional Allan deviation (learnt).")] = None
    pll_bandwidth: Annotated[
        Text, option("HZ", "A log's loop: its corner or natural frequency (learnt).")
    ] = None
    pll_damping: Annotated[Text, option("RATIO", "Its damping, if it is of the second order.")] = None
    pll_zero: Annotated[Text, option("HZ", "Its zero, if it has one.")] = None
    model: Annotated[Text, option("lockin|paper", "The estimator (lockin).")] = None
    false_alarms_per_hour: Annotated[float | None, option("N", "Sets the threshold.")] = None
    threshold: Annotated[float | None, option("RATIO", "The raw threshold, in its place.")] = None
    admit_faint: Annotated[
        bool | None,
        typer.Option(
            "--admit-faint/--no-admit-faint",
            show_default=False,
            help="Lower it in a busy run, while under 1% of events are false (on).",
        ),
    ] = None
    look_back: Annotated[float | None, option("S", "Age of the oldest onset that is tested.")] = None
    event_decay: Annotated[float | None, option("S", "Time constant of transient events.")] = None
    columns: Annotated[Text, option("NAMES", "The columns in order, with - to skip one.")] = None
    rate: Annotated[float | None, option("SA/S", "Sample rate, where the file has no time.")] = None
    table: Annotated[Text, option("NAME", "The sheet, group or variable, where a file holds several.")] = None
    keep_glitches: Annotated[
        bool, typer.Option("--keep-glitches", help="Keep lone readings far from their neighbours.")
    ] = False
    as_modes: Annotated[
        bool, typer.Option("--as-modes", help="The files are the modes of one run, lowest first.")
    ] = False
    jobs: Annotated[int | None, option("N", "Files at a time (one for each core).", min=1, max=60)] = None

    def options(self) -> Options:
        modes = {
            name: getattr(self, flag.removeprefix("--").replace("-", "_"))
            for name, flag in OPTION_NAMES.items()
        }
        detector = {
            "model": self.model,
            "false_alarms_per_hour": self.false_alarms_per_hour,
            "threshold": self.threshold,
            "admit_faint": self.admit_faint,
            "look_back_s": self.look_back,
            "event_decay_s": self.event_decay,
        }
        return Options(
            config=load_settings(self.config) if self.config else None,
            modes=parse_modes(modes),
            detector={name: value for name, value in detector.items() if value is not None},
            columns=self.columns,
            rate_hz=self.rate,
            table=self.table,
            keep_glitches=self.keep_glitches,
        )

    def gather(self, files: Sequence[Path]) -> Analysis:
        """The files of a command line as one analysis, with these options."""
        paths, options = expand(files), self.options()
        if self.as_modes:
            paths, options = paths[:1], replace(options, mode_files=tuple(paths[1:]))
        return gather(paths, options)


def analyse_sources(
    analysis: Analysis, jobs: int | None, sinks: Sequence[SinkMaker] = (), *, overviews: bool = False
) -> Pool:
    """A lone source raises its error, and feeds the sinks."""
    results: list[Outcome | str] = []
    with progress_bar("Analysing") as progress, ExitStack() as stack:
        if len(analysis.sources) > 1:
            compile_filter()
            results = analyse_all(analysis.sources, progress, jobs, overviews=overviews)
        elif analysis.sources:
            try:
                source = open_file(analysis.sources[0].path, analysis.sources[0].options)
            except InputError as error:
                if not analysis.live:
                    raise
                results = [str(error)]
            else:
                compile_filter()
                fed = [stack.enter_context(make(source)) for make in sinks]
                history = History(len(source.settings.modes)) if overviews else None
                results = [analyse(source, progress, lambda *step: [sink(*step) for sink in fed], history)]
    return Pool.of(analysis, results)
