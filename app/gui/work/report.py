"""The report of what the window shows, live or from files."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from akfcore.mass import mass_warnings
from app.analysis.outcome import overviews_of
from app.analysis.pool import Pool
from app.gui.common.widgets import save_as, tell
from app.gui.common.wording import in_window_words

if TYPE_CHECKING:
    from app.gui.main_window import MainWindow


def write_report(window: "MainWindow") -> None:
    from app import labbook  # slow to import

    results = window.results
    if window.saving.run:
        pool = Pool.of(window.saving.analysis, [])
        pool = replace(
            pool, results=[replace(pool.outcomes[""], overviews=overviews_of(results.trace.history))]
        )
    elif window.reviewing.outcome and not window.connection.replaying:
        pool = window.reviewing.pool
    else:
        tell(window, "A report needs a live run or an analysed file. After a replay, press Analyse again.")
        return
    particles, view = list(results.events.particles), results.spectrum
    write = partial(
        labbook.write_report,
        pool=pool,
        particles=particles,
        warnings=[
            *pool.warnings,
            *mass_warnings(particles, results.events.device),
            *view.comparison_warnings,
        ],
        spectrum=view.spectrum,
        display=view.display,
        words=in_window_words,
    )
    named = window.work.path or window.reviewing.path
    save_as(window, "Write a report", f"{named.stem if named else 'report'}.html", "Web page (*.html)", write)
