"""What a recording's journal says: settings, notes, lost samples, live events, curves and the user's work."""

import json
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator, TypeAdapter

from akfcore.results import Event
from app.pipeline import Setup
from app.recording.layout import Checksum
from app.settings import Settings

# An array that is stored as a list.
Column = Annotated[
    NDArray[Any],
    PlainValidator(lambda values: np.asarray(values)),
    PlainSerializer(lambda values: np.asarray(values).tolist()),
]


@dataclass(frozen=True)
class Note:
    """A line of the run's log. The user's own have the level "note". `clock` is in ISO 8601."""

    time_s: float
    clock: str
    level: str
    text: str


@dataclass(frozen=True)
class Curve:
    """A "sweep" or an "allan" curve, taken at `time_s`. The manual's page on recordings names the columns."""

    kind: str
    time_s: float
    columns: dict[str, Column]
    info: dict[str, Any]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curve)
            and (self.kind, self.time_s, self.columns.keys())
            == (other.kind, other.time_s, other.columns.keys())
            and all(np.array_equal(self.columns[n], other.columns[n], equal_nan=True) for n in self.columns)
        )


@dataclass
class Journal:
    """`setups` come each with the number of the first sample to which it applies.

    `lost` counts the samples missing before a sample. `next_id` is None unless the recording began mid-run.
    `checksums` go by each chunk's first sample. `samples` is None unless the recording was ended in order.
    """

    setups: list[tuple[int, Setup]] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    lost: Counter[int] = field(default_factory=Counter)
    events: dict[int, Event] = field(default_factory=dict)
    next_id: int | None = None
    curves: list[Curve] = field(default_factory=list)
    work: dict[str, Any] = field(default_factory=dict)
    checksums: dict[int, Checksum] = field(default_factory=dict)
    samples: int | None = None

    def add(self, entry: Mapping[str, Any]) -> None:
        """A faulty entry raises one of `ENTRY_ERRORS`."""
        sample = int(entry["sample"])
        match entry["kind"]:
            case "setup":
                values = {one.name: entry[one.name] for one in fields(Setup) if one.name in entry}
                values["settings"] = Settings(**entry["settings"])
                self.setups.append((sample, Setup(**values)))
            case "spare-setup" if all(at < entry["setup"]["sample"] for at, _ in self.setups):
                self.add(entry["setup"])
            case "lost":
                self.lost[sample] += int(entry["count"])
            case "message":
                note = Note(float(entry["time_s"]), entry["clock"], entry["level"], str(entry["text"]))
                self.notes.append(note)
            case "events":
                self.events |= {event.id: event for event in _events().validate_python(entry["events"])}
                for id_ in entry["withdrawn"]:
                    self.events.pop(id_, None)
            case "mid-run":
                self.next_id = int(entry["next_id"])
            case "curve":
                columns = {name: np.array(values) for name, values in entry["columns"].items()}
                self.curves.append(Curve(entry["curve"], float(entry["time_s"]), columns, entry["info"]))
            case "work":
                self.work = dict(entry["work"])
            case "checksum":
                self.checksums[sample] = Checksum(int(entry["rows"]), int(entry["crc32"]))
            case "end":
                self.samples = sample


ENTRY_ERRORS = (LookupError, ValueError, TypeError, AttributeError)
_CHECK_KEY = b', "check": '


def new_entry(kind: str, sample: int, **values: Any) -> dict[str, Any]:
    clock = datetime.now().astimezone().isoformat(timespec="milliseconds")
    return {"sample": sample, "clock": clock, "kind": kind, **values}


def to_line(number: int, entry: Mapping[str, Any]) -> bytes:
    """The last key is a checksum of all that comes before it, since a wrong digit is still valid JSON."""
    text = json.dumps({"entry": number, **entry}, default=lambda array: array.tolist())
    start = text.removesuffix("}").encode("ascii")
    return b"%b%b%d}\n" % (start, _CHECK_KEY, zlib.crc32(start))


def from_line(line: bytes) -> dict[str, Any]:
    """A damaged line raises one of `ENTRY_ERRORS`. The lines of older recordings have no checksum."""
    entry = json.loads(line)
    if "check" in entry and entry["check"] != zlib.crc32(line.rpartition(_CHECK_KEY)[0]):
        raise ValueError("an entry of its journal does not match its checksum")
    return entry


@cache
def _events() -> TypeAdapter[list[Event]]:
    return TypeAdapter(list[Event])
