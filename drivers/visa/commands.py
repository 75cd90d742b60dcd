"""The parts of a profile: how to read and write each kind of setting.

Only numbers and the profile's own words are ever put into a command.
"""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, model_validator

from akfcore.errors import InputError
from akfcore.params import Params

Reply = float | str  # a number, or else the text in capitals
_SLOT = "{value}"


def parse_reply(text: str) -> Reply:
    try:
        number = float(text)
    except ValueError:
        return text.strip('"').upper()
    return number if math.isfinite(number) else text.upper()


def plain_number(number: float) -> str:
    # Never %g, which keeps six digits, and never an exponent, which some instruments refuse.
    return f"{number:.9f}".rstrip("0").rstrip(".")


def _one_line(command: str) -> str:
    if not (command.strip() and command.isascii() and command.isprintable()):
        raise InputError(f"{command!r} is not a command: write one line of ASCII, with no terminator.")
    return command


def _has_slot(command: str) -> str:
    if _SLOT not in command:
        raise InputError(f"{command!r} has no place for the value: put {_SLOT} in it.")
    return command


def _one_word(word: str) -> str:
    if not re.fullmatch(r"[\w.+-]+", word, re.ASCII):
        raise InputError(f"{word!r} is not one word: use letters, digits and . + - _ alone.")
    return word


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise InputError(f"{pattern!r} is not a regular expression: {error}.") from None
    return pattern


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Command = Annotated[str, AfterValidator(_one_line)]
Word = Annotated[str, AfterValidator(_one_word)]
Pattern = Annotated[str, AfterValidator(_compiles)]
Replies = Annotated[tuple[Reply, ...], BeforeValidator(_as_list), Field(min_length=1)]


def is_among(reply: Reply, replies: Replies) -> bool:
    return any(reply == parse_reply(str(known)) for known in replies)


class Query(Params):
    query: Command


class Watch(Query):
    """A setting that changes the signal. Any value will do, as long as it stays."""

    name: str


class Modulation(Watch):
    """Something that is played beside the tone, or in its place, unless the reply is among `off`."""

    off: Replies = (0.0,)


class Coupling(Modulation):
    """A tie between two outputs of one generator, through which a write to one changes the other.

    One that is `harmless_alone` counts only while both outputs play tones of the rig.
    """

    harmless_alone: bool = True


class Check(Query):
    expect: Replies
    warning: str
    blocks_loop: bool = False


class Setting(Query):
    set: Annotated[Command, AfterValidator(_has_slot)]

    def command(self, value: Reply) -> str:
        return self.set.replace(_SLOT, _one_word(value) if isinstance(value, str) else plain_number(value))


class Switch(Setting):
    on: Word = "1"
    off: Word = "0"


class Reference(Setting):
    """Any reply but `internal` means that something else sets the frequency."""

    internal: float | Word
    external: float | Word


class _Ranged(Setting):
    min: float
    max: float

    @model_validator(mode="after")
    def _range_is_ordered(self) -> Self:
        if self.min >= self.max:
            raise InputError("min must be below max: swap them.")
        return self


class Quantity(_Ranged):
    """`unit` is the instrument's unit in hertz or volts. The other numbers are in hertz or volts."""

    unit: PositiveFloat = 1.0
    min: float = Field(ge=0)
    step: PositiveFloat
    digits: int | None = Field(None, ge=1, le=15)

    def step_at(self, value: float) -> float:
        return max(self.step, last_digit(value, self.digits)) if self.digits and value > 0 else self.step


class Frequency(Quantity):
    """`measure` asks for the frequency of an external reference, where `query` does not."""

    measure: Command | None = None
    measured_digits: int | None = Field(None, ge=1, le=15)  # that are steady, if fewer than it shows
    includes_harmonic: bool = False  # the commands give what a lock-in detects, and not its reference
    switching_s: float = Field(0.0, ge=0, le=10)

    def command_for(self, frequency_hz: float) -> str:
        return self.command(round(frequency_hz / self.step) * self.step / self.unit)


class Level(_Ranged):
    """A generator's level. `min` and `max` are in `unit`, into 50 Ω."""

    unit: Literal["dBm", "Vrms", "Vpp"]
    step_db: PositiveFloat = 0.01
    digits: int = Field(4, ge=1, le=15)
    unit_query: Command | None = None
    load_query: Command | None = None
    offset_query: Command | None = None


class Table(Query):
    """One of `values`. By default the instrument knows it by its place in the list."""

    values: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=1)
    first_index: int = 0
    words: tuple[Word, ...] = ()
    as_value: bool = False  # the commands take and give the value itself, such as seconds

    @model_validator(mode="after")
    def _words_match(self) -> Self:
        if self.words and (self.as_value or len(self.words) != len(self.values)):
            raise InputError("words must give one word for each of the values, and as_value must be false.")
        return self

    @property
    def codes(self) -> tuple[Reply, ...]:
        """What stands for each value in the commands."""
        if self.as_value:
            return self.values
        return self.words or tuple(range(self.first_index, self.first_index + len(self.values)))

    def value_of(self, reply: Reply) -> float | None:
        if self.as_value:
            return reply if isinstance(reply, float) and reply >= 0 else None
        matches = (
            value for value, code in zip(self.values, self.codes, strict=True) if is_among(reply, (code,))
        )
        return next(matches, None)


class Prerequisite(Params):
    """A command that must precede any value from `min` to `max`."""

    min: float
    max: float
    send: Command


class Choice(Table, Setting):
    needs: tuple[Prerequisite, ...] = ()

    def commands_for(self, value: float) -> list[str]:
        first = [need.send for need in self.needs if need.min <= value <= need.max]
        return [*first, self.command(self.codes[self.values.index(value)])]


def last_digit(value: float, digits: int) -> float:
    """What the last of so many significant digits is worth."""
    return 10.0 ** (math.floor(math.log10(value)) + 1 - digits)


def round_down(value: float, step: float) -> float:
    # The margin keeps a value that lies on a step from falling to the one below.
    return min(float(f"{math.floor(value / step + 1e-9) * step:.12g}"), value)
