"""Which particles enter a spectrum, and a table of them all that says why the others do not."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import model_validator

from akfcore.errors import InputError
from akfcore.mass.particle import FLAGS, Particle
from akfcore.params import Params, setting


class Selection(Params):
    """By default every particle that landed and has a mass is kept."""

    position_min: float = setting(
        0.0, label="Position from", ge=0, le=1, help="Fraction of the length, from the nearer clamp."
    )
    position_max: float = setting(
        1.0, label="Position to", ge=0, le=1, help="The centre of a beam or a string is at 0.5."
    )
    max_uncertainty: float | None = setting(
        None, label="Largest uncertainty", blank="any", gt=0, help="Sigma over mass, such as 0.05 for 5%."
    )
    hidden_flags: frozenset[str] = setting(
        frozenset({"desorption"}), label="Hidden flags", help="A particle with any of these is left out."
    )
    excluded: frozenset[int] = setting(frozenset(), label="Excluded", help="Ids of events to leave out.")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.position_min > self.position_max:
            raise InputError("The range of positions starts above its end: swap them.")
        if unknown := sorted(self.hidden_flags - FLAGS.keys()):
            raise InputError(f"{unknown[0]!r} is not a flag: choose from {', '.join(FLAGS)}.")
        return self

    def reason(self, particle: Particle) -> str:
        """Why the particle is left out, or "" if it is kept. With no position it passes that filter."""
        if particle.event.id in self.excluded:
            return "excluded"
        if particle.mass_da is None or particle.mass_sigma_da is None:
            return "no mass"
        for flag in particle.flags:
            if flag in self.hidden_flags:
                return flag
        if particle.position is not None and not self.position_min <= particle.position <= self.position_max:
            return "position"
        if self.max_uncertainty and particle.mass_sigma_da > self.max_uncertainty * abs(particle.mass_da):
            return "uncertainty"
        return ""


def event_rows(particles: Sequence[Particle], selection: Selection | None = None) -> list[dict[str, Any]]:
    """One flat row for every particle, kept or not, as `pandas.DataFrame` and `csv.DictWriter` take."""
    selection = selection or Selection()
    modes = max((len(particle.event.shift_hz) for particle in particles), default=0)
    named = any(particle.source for particle in particles)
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
            "flags": " ".join(particle.flags),
            "final": event.final,
            "left_out": selection.reason(particle),
        }
        rows.append(row)
    return rows
