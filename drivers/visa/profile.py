"""A VISA instrument as a TOML file describes it. docs/instruments/profiles.md explains each key."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from akfcore.errors import InputError
from akfcore.params import Params
from drivers.files.text import read_toml
from drivers.visa.commands import (
    Check,
    Choice,
    Command,
    Coupling,
    Frequency,
    Level,
    Modulation,
    Pattern,
    Quantity,
    Query,
    Reference,
    Switch,
    Table,
    Watch,
    Word,
)

FORMAT_VERSION = 2  # Version 2 only adds keys, so a profile of version 1 is read as it is.
_Kind = Literal["lockin", "generator"]
_SHIPPED = {
    "lockin": files("resources") / "profiles",
    "generator": files("resources") / "profiles/generators",
}
_Terminator = Literal["\n", "\r", "\r\n", "\0"]
_Bits = tuple[Annotated[int, Field(ge=0, le=31)], ...]


class Framing(Params):
    """How messages end on the interfaces whose resource name matches `resource`."""

    resource: Pattern = ""
    write_end: _Terminator = "\n"
    read_end: _Terminator = "\n"
    writes_are_answered: bool = False
    status_bytes: int = Field(0, ge=0, le=8)
    reply_port: Command | None = None
    echo: bool = False


class Serial(Params):
    data_bits: int = Field(8, ge=5, le=8)
    parity: Literal["none", "odd", "even"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] = "none"


class Identity(Params):
    query: Command = "*IDN?"
    expect: Pattern = Field(min_length=1)


class Reading(Query):
    unit_v: PositiveFloat = 1.0
    max_v: PositiveFloat
    phase_sign: Literal[1, -1] = 1
    rate_hz: PositiveFloat = 100.0
    stream: Literal["sr86x"] | None = None


class Status(Query):
    overload_bits: _Bits
    unlock_bits: _Bits = ()


class InstrumentProfile(Params):
    """What lock-ins and generators have in common."""

    format_version: Literal[1, 2] = 1
    name: str
    warnings: tuple[str, ...] = ()
    framing: tuple[Framing, ...] = Field((Framing(),), min_length=1)
    serial: Serial = Serial()
    identity: Identity
    setup: tuple[Command, ...] = ()
    frequency: Frequency
    dc_offset: Query | None = None
    watches: tuple[Watch, ...] = ()
    modulations: tuple[Modulation, ...] = ()


class Profile(InstrumentProfile):
    """A lock-in."""

    reading: Reading
    status: Status | None = None
    amplitude: Quantity | None = None
    time_constant: Choice
    order: Choice
    reference: Reference | None = None
    harmonic: Choice | None = None
    phase: Query | None = None
    input_range: Table | None = None
    checks: tuple[Check, ...] = ()
    auxiliary_outputs: tuple[Watch, ...] = ()

    @model_validator(mode="after")
    def _tables_make_sense(self) -> Self:
        if not set(self.order.values) <= set(range(9)):
            raise InputError("order.values are numbers of RC stages, from 0 to 8: divide dB/octave by 6.")
        if 0 in self.time_constant.values:
            raise InputError("time_constant.values are in seconds, and must all be above zero.")
        if self.harmonic and 0 in self.harmonic.values:
            raise InputError("harmonic.values are multiples of the reference: start them at 1.")
        return self


class GeneratorOutput(Params):
    """`code` stands for {output} in the commands. It exists on the models whose identity matches `models`."""

    name: str
    code: Word | Literal[""] = ""
    models: Pattern = ""


class GeneratorProfile(InstrumentProfile):
    """A generator, with the keys of one of its `outputs` laid over the common ones."""

    level: Level
    switch: Switch
    couplings: tuple[Coupling, ...] = ()
    shares_frequency: bool = False  # all outputs play one frequency, each within its own band
    chain: Literal[";", ";:"] | None = None
    outputs: tuple[GeneratorOutput, ...] = Field(min_length=1)
    chosen: int


def profile_names() -> list[str]:
    """The shipped lock-ins."""
    return _shipped_names("lockin")


def generator_profile_names() -> list[str]:
    return _shipped_names("generator")


def load_profile(name_or_path: str) -> Profile:
    """A shipped lock-in's profile by its name, or the user's own by the path of its .toml file."""
    tables = _read_named(name_or_path, "lockin")
    try:
        return Profile(**tables)
    except InputError as error:
        raise InputError(f"In the profile {Path(name_or_path).name}, {error}") from None


def load_generator_profile(name_or_path: str, output: str = "") -> GeneratorProfile:
    """The same for a generator, and for the output of this name. With no name, its first."""
    tables = _read_named(name_or_path, "generator")
    try:
        outputs = tables.pop("outputs", [{"name": "RF"}])
        if not (isinstance(outputs, list) and outputs and all(isinstance(each, dict) for each in outputs)):
            raise InputError("outputs is a list: begin each with [[outputs]], in double brackets.")
        names = [str(each.get("name")).casefold() for each in outputs]
        if output and output.casefold() not in names:
            choices = " or ".join(str(each.get("name")) for each in outputs)
            raise InputError(f"there is no output {output!r}: choose {choices}.")
        chosen, keys = names.index(output.casefold()) if output else 0, GeneratorOutput.model_fields
        own = {key: value for key, value in outputs[chosen].items() if key not in keys}
        listed = [{key: value for key, value in each.items() if key in keys} for each in outputs]
        return GeneratorProfile(**_merged(tables, own) | {"outputs": listed, "chosen": chosen})
    except InputError as error:
        raise InputError(f"In the profile {Path(name_or_path).name}, {error}") from None


def _shipped_names(kind: _Kind) -> list[str]:
    return sorted(Path(entry.name).stem for entry in _SHIPPED[kind].iterdir() if entry.name.endswith(".toml"))


def _read_named(name_or_path: str, kind: _Kind) -> dict[str, Any]:
    if name_or_path.lower().endswith(".toml"):
        return _read(Path(name_or_path).expanduser(), kind)
    return _read_shipped(name_or_path, kind)


def _read_shipped(name: str, kind: _Kind) -> dict[str, Any]:
    if name.lower() not in _shipped_names(kind):
        raise InputError(f"{name!r} is not a shipped profile: choose from {', '.join(_shipped_names(kind))}.")
    with as_file(_SHIPPED[kind] / f"{name.lower()}.toml") as path:
        return _read(path, kind)


def _read(path: Path, kind: _Kind) -> dict[str, Any]:
    tables = read_toml(path)
    version = tables.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path.name} is a profile of format {version}, and this NEMScope reads up to {FORMAT_VERSION}: "
            "update NEMScope."
        )
    base = _read_shipped(str(tables.pop("based_on")), kind) if "based_on" in tables else {}
    return _merged(base, tables)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key, and lists are replaced whole. `false` removes a table."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        merged[key] = old | value if isinstance(old, dict) and isinstance(value, dict) else value
    return {key: value for key, value in merged.items() if value is not False}
