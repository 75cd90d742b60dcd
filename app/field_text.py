"""A setting's value in the window's words and units, and back, by the setting's declaration."""

import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from akfcore.errors import InputError
from akfcore.mode import Line
from akfcore.params import Params
from app.quantity import format_grams, format_quantity, parse_quantity
from drivers.wiring import NAMES, Kind

# Words for the values of a rig file that do not explain themselves.
_CHOICES: dict[str, str] = {
    "True": "yes",
    "False": "no",
    "pi": "PI on the phase",
    "akf": "AKF's estimate",
    "lockin": "lock-in",
    "start": "from the start",
    "zurich": "Zurich Instruments",
    "visa": "VISA",
}


def extra(field: FieldInfo, key: str) -> str:
    return str(field.json_schema_extra.get(key, "")) if isinstance(field.json_schema_extra, dict) else ""


def kind_of(field: FieldInfo) -> tuple[Any, bool]:
    """The field's type, and whether it may be None."""
    if get_origin(field.annotation) not in (Union, types.UnionType):
        return field.annotation, False
    members = get_args(field.annotation)
    return members[0], types.NoneType in members


def is_typed(field: FieldInfo) -> bool:
    """Whether the value fits on a line: a number, a word, or a flat list of them."""
    kind, _ = kind_of(field)
    kind = get_args(kind)[0] if get_origin(kind) is tuple else kind
    kind = get_origin(kind) or kind
    return not (isinstance(kind, type) and issubclass(kind, Params | tuple | list | dict | frozenset))


def choice_text(choice: object, field: FieldInfo) -> str:
    """One entry of a setting's drop-down list."""
    plain = choice.replace("-", " ") if isinstance(choice, str) and choice[0].isalpha() else str(choice)
    words: Mapping[Any, str] = NAMES if field.annotation == Kind else _CHOICES
    return words.get(str(choice), plain)


def spell(value: object, field: FieldInfo) -> str:
    """Any setting's value as its control shows it, for the log and the report."""
    if isinstance(value, frozenset):
        value = tuple(sorted(value))
    if value in (None, "", ()):
        return extra(field, "blank") or "none"
    if isinstance(value, tuple):
        return ", ".join(spell(entry, field) for entry in value)
    if isinstance(value, Line):
        return value.describe()
    if isinstance(value, bool) or get_origin(kind_of(field)[0]) is Literal:
        return choice_text(value, field)
    return to_text(value, field)


def to_text(value: object, field: FieldInfo) -> str:
    unit = _unit(field)
    if isinstance(value, tuple):
        return ", ".join(to_text(item, field) for item in value)
    if isinstance(value, float) and unit == "kg":
        return format_grams(value, digits=6)
    if isinstance(value, float):
        # A resonance needs many more figures than anything else.
        return format_quantity(value, unit, digits=11 if unit == "Hz" and abs(value) >= 1e3 else 6)
    return "" if value is None else f"{value} {unit}".rstrip()


def from_text(text: str, field: FieldInfo) -> object:
    kind, optional = kind_of(field)
    if not text and optional:
        return None
    if get_origin(kind) is tuple:
        return tuple(
            _parse(part, get_args(kind)[0], _unit(field)) for part in text.split(",") if part.strip()
        )
    return _parse(text, kind, _unit(field))


def _unit(field: FieldInfo) -> str:
    """After a number, 1/Hz reads better as /Hz."""
    return extra(field, "unit").replace("1/", "/")


def _parse(text: str, kind: type, unit: str) -> object:
    if kind in (str, Path) or str in get_args(kind):
        return text.strip()
    if not text:
        raise InputError("This setting needs a value.")
    number = parse_quantity(text, unit)
    return int(number) if number.is_integer() and kind is not float else number
