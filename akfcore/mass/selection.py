"""Which particles enter a spectrum, and a table of them all that says why the others do not."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from akfcore.errors import InputError
from akfcore.mass.particle import FLAGS, Particle
from akfcore.params import Params, setting


class Segment(Params):
    """A named stretch of a run, such as a blank or one sample."""

    name: str = setting(label="Name", min_length=1, help="Your name for this stretch of the run.")
    start_s: float = setting(label="From", unit="s", help="When it begins.")
    end_s: float = setting(label="To", unit="s", help="When it ends.")
    source: str = setting("", label="File", help="Among several files, the one whose times these are.")

    model_config = ConfigDict(allow_inf_nan=True)

    @classmethod
    def whole(cls, source: str) -> Self:
        """All of one file among several, under the file's name."""
        return cls(name=source, start_s=-math.inf, end_s=math.inf, source=source)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if not self.start_s < self.end_s:
            raise InputError(f"The segment {self.name!r} must begin before it ends: swap its times.")
        return self


class Selection(Params):
    """By default every single particle that landed and has a mass is kept."""

    position_min: float = setting(
        0.0,
        label="Position from",
        ge=0,
        le=1,
        help="Fraction of the length from the nearer clamp. On a membrane it bounds both coordinates.",
    )
    position_max: float = setting(
        1.0, label="Position to", ge=0, le=1, help="The centre of a beam or a string is at 0.5."
    )
    max_uncertainty: float | None = setting(
        None, label="Largest uncertainty", blank="any", gt=0, help="Sigma over mass, such as 0.05 for 5%."
    )
    hidden_flags: frozenset[str] = setting(
        frozenset({"desorption", "searched"}),
        label="Hidden flags",
        help="A particle with any of these is left out.",
    )
    excluded: frozenset[int] = setting(frozenset(), label="Excluded", help="Ids of events to leave out.")
    excluded_in: frozenset[tuple[str, int]] = setting(
        frozenset(), label="Excluded by file", help="The same for several files: pairs of a source and an id."
    )
    time_from_s: float | None = setting(
        None, label="Time from", unit="s", blank="the start", help="Earlier events are left out."
    )
    time_to_s: float | None = setting(
        None, label="Time to", unit="s", blank="the end", help="Later events are left out."
    )
    source: str = setting("", label="File", blank="all", help="Events of other files are left out.")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.position_min > self.position_max:
            raise InputError("The range of positions starts above its end: swap them.")
        if self.times_s[0] >= self.times_s[1]:
            raise InputError("The range of times must begin before it ends: swap them.")
        if unknown := sorted(self.hidden_flags - FLAGS.keys()):
            raise InputError(f"{unknown[0]!r} is not a flag: choose from {', '.join(FLAGS)}.")
        return self

    @property
    def times_s(self) -> tuple[float, float]:
        """The range of times, with an open end as infinite."""
        return (
            -math.inf if self.time_from_s is None else self.time_from_s,
            math.inf if self.time_to_s is None else self.time_to_s,
        )

    def during(self, segment: Segment | None) -> Self:
        """The same selection within a segment, or with None over the whole run."""
        if segment is None:
            return self.replace(time_from_s=None, time_to_s=None, source="")
        start_s, end_s = (
            time_s if math.isfinite(time_s) else None for time_s in (segment.start_s, segment.end_s)
        )
        return self.replace(time_from_s=start_s, time_to_s=end_s, source=segment.source)

    def exposure_s(self, spans_s: Iterable[tuple[float, float]]) -> float:
        """How much of these spans, each from a first to a last time, lies within the range of times."""
        start_s, end_s = self.times_s
        return sum(max(min(last_s, end_s) - max(first_s, start_s), 0.0) for first_s, last_s in spans_s)

    def covers(self, particle: Particle) -> bool:
        """Whether it is in the file and the times, and not excluded. That much can be asked with no mass."""
        return self.reason(particle) not in ("excluded", "other file", "time")

    def reason(self, particle: Particle) -> str:
        """Why the particle is left out, or "" if it is kept. With no position it passes that filter."""
        event, (start_s, end_s) = particle.event, self.times_s
        if self.source and particle.source != self.source:
            return "other file"
        if event.id in self.excluded or (particle.source, event.id) in self.excluded_in:
            return "excluded"
        if not start_s <= event.time_s < end_s:
            return "time"
        if particle.mass_da is None or particle.mass_sigma_da is None:
            return "no mass"
        for flag in particle.flags:
            if flag in self.hidden_flags:
                return flag
        for coordinate in (particle.position, particle.position_y):
            if coordinate is not None and not self.position_min <= coordinate <= self.position_max:
                return "position"
        if self.max_uncertainty and particle.mass_sigma_da > self.max_uncertainty * abs(particle.mass_da):
            return "uncertainty"
        return ""


def event_rows(particles: Sequence[Particle], selection: Selection | None = None) -> list[dict[str, Any]]:
    """One flat row for every particle, kept or not, as `pandas.DataFrame` and `csv.DictWriter` take."""
    selection = selection or Selection()
    modes = max((len(particle.event.shift_hz) for particle in particles), default=0)
    named = any(particle.source for particle in particles)
    planar = any(particle.position_y is not None for particle in particles)
    rows = []
    for particle in particles:
        event = particle.event
        row: dict[str, Any] = {"source": particle.source} if named else {}
        row |= {"id": event.id, "time_s": event.time_s, "detected_at_s": event.detected_at_s}
        for name in ("shift_hz", "sigma_hz", "before_hz"):
            values = dict(enumerate(getattr(event, name)))
            row |= {f"{name}_{mode + 1}": values.get(mode) for mode in range(modes)}
        row |= {
            "mass_da": particle.mass_da,
            "mass_sigma_da": particle.mass_sigma_da,
            "position": particle.position,
            "position_sigma": particle.position_sigma,
        }
        if planar:
            row |= {"position_y": particle.position_y, "position_y_sigma": particle.position_y_sigma}
        row |= {
            "flags": " ".join(particle.flags),
            "final": event.final,
            "left_out": selection.reason(particle),
        }
        rows.append(row)
    return rows
