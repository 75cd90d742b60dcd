"""What a lock-in's settings mean, from the replies last heard."""

import math
from collections.abc import Callable

from drivers.lockin import InstrumentError
from drivers.visa.commands import Check, Reply, Table, is_among, last_digit
from drivers.visa.panel import Panel
from drivers.visa.profile import Profile


class Readout:
    def __init__(self, panel: Panel, profile: Profile) -> None:
        self._panel, self._profile = panel, profile
        self._turn = 0
        self._needed = [profile.time_constant.query, profile.order.query]
        self._needed += [profile.amplitude.query] if profile.amplitude else []
        extras = [profile.reference, profile.harmonic, profile.phase, profile.dc_offset, profile.input_range]
        extras += [*profile.watches, *profile.modulations, *profile.checks, *profile.auxiliary_outputs]
        self._optional = list(dict.fromkeys(extra.query for extra in extras if extra))

    def refresh(self, between: Callable[[], None]) -> None:
        """Ask for every setting, calling `between` before each query."""
        for query in self._needed:
            between()
            self._panel.read(query)
        for query in self._optional:
            between()
            self._panel.read_optional(query)
        between()
        self._panel.read_number(self.frequency_query)

    @property
    def steady_queries(self) -> list[str]:
        """Those whose replies change only if someone changes a setting. A measured frequency flickers."""
        answered = [query for query in self._needed + self._optional if query in self._panel.known]
        return answered if self.is_external else [self.frequency_query, *answered]

    def next_in_turn(self) -> list[str]:
        """The oscillator's frequency, whose knob is the easiest to touch, and one other setting."""
        others = [query for query in self.steady_queries if query != self.frequency_query]
        self._turn = (self._turn + 1) % len(others)
        return [others[self._turn]] if self.is_external else [self.frequency_query, others[self._turn]]

    @property
    def failed_checks(self) -> list[Check]:
        known = self._panel.known
        answered = (check for check in self._profile.checks if check.query in known)
        return [check for check in answered if not is_among(known[check.query], check.expect)]

    @property
    def is_external(self) -> bool:
        reference = self._profile.reference
        if reference and reference.query in self._panel.known:
            return not is_among(self._panel.known[reference.query], (reference.internal,))
        # This is all that a profile of version 1 can say about the reference.
        return any(check.blocks_loop for check in self.failed_checks)

    @property
    def frequency_query(self) -> str:
        frequency = self._profile.frequency
        return frequency.measure if frequency.measure and self.is_external else frequency.query

    @property
    def oscillator_hz(self) -> float:
        """The internal oscillator's frequency, or what is measured of an external reference."""
        return self._shown_hz * (self.multiplier / self.harmonic)

    @property
    def harmonic(self) -> int:
        return round(self._optional_value(self._profile.harmonic) or 1)

    @property
    def multiplier(self) -> int:
        """The frequency that is demodulated, over the one in the commands."""
        return 1 if self._profile.frequency.includes_harmonic else self.harmonic

    @property
    def frequency_hz(self) -> float:
        """The frequency that is demodulated."""
        return self.multiplier * self._shown_hz

    @property
    def frequency_step_hz(self) -> float:
        frequency = self._profile.frequency
        if self.is_external and frequency.measured_digits and self._shown_hz > 0:
            return self.multiplier * last_digit(self._shown_hz, frequency.measured_digits)
        return self.multiplier * frequency.step_at(self._shown_hz)

    @property
    def phase_deg(self) -> float:
        phase = self._profile.phase
        return self._profile.reading.phase_sign * self._panel.known_number(
            phase.query if phase else None, 0.0
        )

    @property
    def dc_offset_v(self) -> float:
        offset = self._profile.dc_offset
        return self._panel.known_number(offset.query if offset else None, 0.0)

    @property
    def auxiliary_v(self) -> dict[str, float]:
        """The auxiliary outputs that hold a voltage, as for a gate. They have no switch."""
        outputs = self._profile.auxiliary_outputs
        held_v = {output.name: self._panel.known_number(output.query, 0.0) for output in outputs}
        return {name: volts for name, volts in held_v.items() if volts}

    @property
    def input_range_v(self) -> float | None:
        return self._optional_value(self._profile.input_range)

    @property
    def watched(self) -> tuple[tuple[str, Reply], ...]:
        """Whatever changes the signal and has no field of its own in a `Channel`."""
        profile, known = self._profile, self._panel.known
        checked = [(check.query, known[check.query]) for check in profile.checks if check.query in known]
        return (
            ("reference", "external" if self.is_external else "internal"),
            ("harmonic", self.harmonic),
            ("input range", self.input_range_v or "unknown"),
            *self._panel.watched((*profile.watches, *profile.auxiliary_outputs)),
            *checked,
        )

    def look_up(self, table: Table) -> float:
        reply = self._panel.known[table.query]
        if (value := table.value_of(reply)) is None:
            raise InstrumentError(
                f"The {self._profile.name} answers {table.query} with {str(reply).removesuffix('.0')[:60]}, "
                "which is not in the profile's table: correct its values."
            )
        return value

    @property
    def _shown_hz(self) -> float:
        return self._panel.known_number(self.frequency_query, math.nan) * self._profile.frequency.unit

    def _optional_value(self, table: Table | None) -> float | None:
        if table is None or table.query not in self._panel.known:
            return None
        return table.value_of(self._panel.known[table.query])
