"""A change of settings in the words of the window."""

from collections.abc import Iterator

from akfcore.mode import Line
from akfcore.params import Params
from app.field_text import spell


def describe_changes(old: Params, new: Params, place: str = "") -> Iterator[str]:
    """One text for each value that differs, such as "Mode 1, Time constant: 20 µs → 30 µs"."""
    for name, field in type(new).model_fields.items():
        was, now = getattr(old, name), getattr(new, name)
        label = field.title or name
        if was == now or name == "learnt":  # that is the tracker's own record, and has no control
            continue
        if isinstance(now, Params) and type(was) is type(now):
            yield from describe_changes(was, now, f"{place}{label}, ")
        elif _is_list_of_tables(was) and _is_list_of_tables(now):
            if len(was) != len(now):
                yield f"{place}{label}: {len(was)} → {len(now)}"
            entry = "Mode" if name == "modes" else label
            for number, (one, other) in enumerate(zip(was, now, strict=False), 1):
                yield from describe_changes(one, other, f"{place}{entry} {number}, ")
        else:
            yield f"{place}{label}: {spell(was, field)} → {spell(now, field)}"


def _is_list_of_tables(value: object) -> bool:
    """A line in the noise is described in a few words, so it counts as a value."""
    return isinstance(value, tuple) and all(
        isinstance(one, Params) and not isinstance(one, Line) for one in value
    )
