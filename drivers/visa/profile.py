"""A VISA lock-in as a TOML file describes it. docs/instruments/profiles.md explains each key."""

import math
import re
from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from akfcore.errors import InputError
from akfcore.params import Params
from drivers.files.text import read_toml

FORMAT_VERSION = 1
_SHIPPED = files("resources") / "profiles"
_SLOT = "{value}"


def _one_line(command: str) -> str:
    if not (command.strip() and command.isascii() and command.isprintable()):
        raise InputError(f"{command!r} is not a command: write one line of ASCII, with no terminator.")
    return command


def _has_slot(command: str) -> str:
    if _SLOT not in command:
        raise InputError(f"{command!r} has no place for the value: put {_SLOT} in it.")
    return command


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise InputError(f"{pattern!r} is not a regular expression: {error}.") from None
    return pattern


_Command = Annotated[str, AfterValidator(_one_line)]
_Pattern = Annotated[str, AfterValidator(_compiles)]
_Terminator = Literal["\n", "\r", "\r\n", "\0"]
_Bits = tuple[Annotated[int, Field(ge=0, le=31)], ...]


class Framing(Params):
    """How messages end on the interfaces whose resource name matches `resource`."""

    resource: _Pattern = ""
    write_end: _Terminator = "\n"
    read_end: _Terminator = "\n"
    writes_are_answered: bool = False
    status_bytes: int = Field(0, ge=0, le=8)
    reply_port: _Command | None = None


class Identity(Params):
    query: _Command = "*IDN?"
    expect: _Pattern = Field(min_length=1)


class Reading(Params):
    query: _Command
    unit_v: PositiveFloat = 1.0
    max_v: PositiveFloat
    phase_sign: Literal[1, -1] = 1
    rate_hz: PositiveFloat = 100.0


class Status(Params):
    query: _Command
    overload_bits: _Bits


class Setting(Params):
    query: _Command
    set: Annotated[_Command, AfterValidator(_has_slot)]

    def command(self, number: float) -> str:
        # Never %g, which keeps six digits, and never an exponent, which some instruments refuse.
        return self.set.replace(_SLOT, f"{number:.9f}".rstrip("0").rstrip("."))


class Quantity(Setting):
    """`unit` is the instrument's unit in hertz or volts. The other numbers are in hertz or volts."""

    unit: PositiveFloat = 1.0
    min: float = Field(ge=0)
    max: PositiveFloat
    step: PositiveFloat
    digits: int | None = Field(None, ge=1, le=15)

    @model_validator(mode="after")
    def _range_is_ordered(self) -> Self:
        if self.min >= self.max:
            raise InputError("min must be below max: swap them.")
        return self

    def step_at(self, value: float) -> float:
        if self.digits is None or value <= 0:
            return self.step
        return max(self.step, 10.0 ** (math.floor(math.log10(value)) + 1 - self.digits))


class Table(Setting):
    """A setting that the instrument knows by its place in a list."""

    values: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=1)
    first_index: int = 0


class Check(Params):
    query: _Command
    expect: float
    warning: str
    blocks_loop: bool = False


class Profile(Params):
    format_version: Literal[1] = 1
    name: str
    warnings: tuple[str, ...] = ()
    framing: tuple[Framing, ...] = Field((Framing(),), min_length=1)
    identity: Identity
    reading: Reading
    status: Status | None = None
    frequency: Quantity
    amplitude: Quantity
    time_constant: Table
    order: Table
    checks: tuple[Check, ...] = ()

    @model_validator(mode="after")
    def _filter_tables_make_sense(self) -> Self:
        if not set(self.order.values) <= set(range(9)):
            raise InputError("order.values are numbers of RC stages, from 0 to 8: divide dB/octave by 6.")
        if 0 in self.time_constant.values:
            raise InputError("time_constant.values are in seconds, and must all be above zero.")
        return self


def profile_names() -> list[str]:
    return sorted(Path(entry.name).stem for entry in _SHIPPED.iterdir() if entry.name.endswith(".toml"))


def load_profile(name_or_path: str) -> Profile:
    """A shipped profile by its name, or the user's own by the path of its .toml file."""
    own = name_or_path.lower().endswith(".toml")
    tables = _read(Path(name_or_path).expanduser()) if own else _read_shipped(name_or_path)
    try:
        return Profile(**tables)
    except InputError as error:
        raise InputError(f"In the profile {Path(name_or_path).name}, {error}") from None


def _read_shipped(name: str) -> dict[str, Any]:
    if name.lower() not in profile_names():
        raise InputError(f"{name!r} is not a shipped profile: choose from {', '.join(profile_names())}.")
    with as_file(_SHIPPED / f"{name.lower()}.toml") as path:
        return _read(path)


def _read(path: Path) -> dict[str, Any]:
    tables = read_toml(path)
    version = tables.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path.name} is a profile of format {version}, and this NEMScope reads {FORMAT_VERSION}: "
            "update NEMScope."
        )
    merged = _read_shipped(str(tables.pop("based_on"))) if "based_on" in tables else {}
    for key, value in tables.items():
        base = merged.get(key)
        merged[key] = base | value if isinstance(base, dict) and isinstance(value, dict) else value
    return merged
