"""The warnings and errors in a run's log, summed up for the saved analysis and the report."""

from collections.abc import Sequence

from app.engine.readback import SET_UP_WARNINGS
from app.recording import Note


def first_and_last(log: Sequence[Note]) -> dict[str, tuple[Note, Note]]:
    """By text. A step of the set-up that was still to come is in the log too, and was no fault."""
    found: dict[str, tuple[Note, Note]] = {}
    for line in log:
        if line.level in ("warning", "error") and line.text not in SET_UP_WARNINGS:
            found[line.text] = found.get(line.text, (line,))[0], line
    return found


def troubles(log: Sequence[Note]) -> dict[str, str]:
    """Each text once, with when it came. Its first time alone would hide that it went on."""
    told = {}
    for text, (first, last) in first_and_last(log).items():
        again = "" if first is last else f", and last at {last.time_s:.1f} s"
        told[text] = f"At {first.time_s:.1f} s in the run{again}: {text}"
    return told
