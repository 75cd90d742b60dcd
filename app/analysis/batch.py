"""Many files at once, each in a process of its own."""

import multiprocessing
import os
import signal
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, wait
from dataclasses import replace
from typing import Any

from akfcore.errors import InputError
from app.analysis.inputs import open_file
from app.analysis.outcome import Outcome, Progress, analyse
from app.analysis.saved import Source
from app.engine.history import History

_DEFAULT_JOBS = 8  # beyond this, memory and the disk are the limit
_POLL_S = 0.1
_shared: dict[str, Any] = {}


def analyse_all(
    sources: Sequence[Source], progress: Progress, jobs: int | None = None, *, overviews: bool = False
) -> list[Outcome | str]:
    """For each file in order, its outcome or why it failed."""
    # Windows can only spawn, and a fork is unsafe beside the progress bar's thread.
    context = multiprocessing.get_context("spawn")
    fractions, stop = context.Array("d", len(sources), lock=False), context.Event()
    workers = min(jobs or min(os.cpu_count() or 1, _DEFAULT_JOBS), len(sources))
    with ProcessPoolExecutor(workers, context, _start_worker, (fractions, stop)) as pool:
        try:
            futures = [pool.submit(_work, index, source, overviews) for index, source in enumerate(sources)]
            while wait(futures, _POLL_S).not_done:
                progress(sum(1 if f.done() else fractions[n] for n, f in enumerate(futures)) / len(sources))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    return [_result(future) for future in futures]


def _start_worker(fractions: Any, stop: Any) -> None:
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _shared.update(fractions=fractions, stop=stop)


def _work(index: int, source: Source, overview: bool) -> Outcome:
    def progress(fraction: float) -> None:
        _shared["fractions"][index] = fraction
        if _shared["stop"].is_set():
            raise CancelledError

    opened = open_file(source.path, source.options)
    history = History(len(opened.settings.modes)) if overview else None
    # Megabytes of samples from each file would be sent back for nothing.
    return replace(analyse(opened, progress, history=history), excerpt=None)


def _result(future: Future[Outcome]) -> Outcome | str:
    error = future.exception()
    if error is None:
        return future.result()
    return str(error) if isinstance(error, InputError) else f"Unexpected error: {error!r}"
