"""Frozen, validated parameter sets. Forms, files and options derive from these declarations."""

import difflib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from akfcore.errors import InputError


def setting(
    default: Any = ...,
    *,
    label: str,
    help: str,
    unit: str = "",
    group: str = "",
    blank: str = "",
    **bounds: Any,
) -> Any:
    """Declare one setting. `blank` says in a word or two what None stands for."""
    extra: dict[str, Any] = {"unit": unit, "group": group, "blank": blank}
    return Field(default, title=label, description=help, json_schema_extra=extra, **bounds)


class Params(BaseModel):
    """Base of every parameter set. A bad value raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = error.errors()
            # A list whose only entry is refused is also reported as too short.
            causes = [problem for problem in problems if problem["type"] != "too_short"] or problems
            raise InputError(" ".join(_describe(type(self), cause) for cause in causes)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed."""
        return type(self)(**{**dict(self), **changes})


def _describe(owner: type[BaseModel], problem: Mapping[str, Any]) -> str:
    path = problem["loc"]
    where = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
        return f"{where}: {cause}" if where else cause
    if problem["type"] == "missing":
        return f"{where} is missing: give it a value."
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(path[-1]), list(owner.model_fields), n=1)
        return f"{where} is not a setting: " + (f"did you mean {close[0]}?" if close else "remove it.")
    rule = problem["msg"].replace("Input should", "it must")
    return f"{where} cannot be {problem['input']!r}: {rule}."
