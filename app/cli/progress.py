"""What a command shows on standard error while it works."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.progress

from akfcore.tracking import is_compiled, warm_up
from app.cli.output import console


def compile_filter() -> None:
    if not is_compiled():
        print("Compiling the filter, which happens only once.", file=sys.stderr)
        warm_up()


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the fraction done. Only a terminal shows the bar."""
    screen = console(stderr=True)
    with rich.progress.Progress(console=screen, transient=True, disable=not screen.is_terminal) as bars:
        bar = bars.add_task(label, total=1)
        yield lambda fraction: bars.update(bar, completed=fraction)
