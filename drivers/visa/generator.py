"""One output of any profiled generator, behind the `Generator` protocol."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakSet, WeakValueDictionary

from drivers.lockin import GeneratorState, InstrumentError
from drivers.visa.commands import Coupling, Level, Reply, is_among, last_digit, round_down
from drivers.visa.config import GeneratorConfig
from drivers.visa.link import Link
from drivers.visa.panel import Panel, require_within
from drivers.visa.profile import GeneratorOutput, GeneratorProfile, load_generator_profile

_SOURCE_OHM = 50.0
_MILLIWATT = 1e-3
_MOST_DB = 300  # far beyond any generator. SCPI's "not a number" is 9.91e37, which would overflow.
_RMS_OVER_SHOWN = {"VRMS": 1.0, "V": 1.0, "VPP": 1 / math.sqrt(8)}


@dataclass(frozen=True)
class _Scale:
    """How the front panel shows a level. Volts without a qualifier are rms into 50 Ω."""

    unit: str
    load_ohm: float = _SOURCE_OHM
    offset_db: float = 0.0

    def __post_init__(self) -> None:
        if self.load_ohm <= 0 or abs(self.offset_db) > _MOST_DB:
            raise InstrumentError(
                f"A generator reports a load of {self.load_ohm:g} Ω and a level offset of "
                f"{self.offset_db:g} dB, which cannot be: check the queries in its profile's [level]."
            )

    @property
    def load_gain(self) -> float:
        """The voltage on the load that the generator was told of, over that on 50 Ω."""
        return 2 * self.load_ohm / (self.load_ohm + _SOURCE_OHM)

    def volts(self, shown: float) -> float:
        if self.unit == "DBM":
            at_load_v = math.sqrt(_MILLIWATT * self.load_ohm) * 10 ** (min(shown, _MOST_DB) / 20)
        else:
            at_load_v = shown * _RMS_OVER_SHOWN[self.unit]
        return at_load_v / self.load_gain / 10 ** (self.offset_db / 20)

    def shown(self, volts: float) -> float:
        if self.unit == "DBM":
            return 20 * math.log10(volts / self.volts(0))
        return volts / self.volts(1)

    def step(self, shown: float, level: Level) -> float:
        return level.step_db if self.unit == "DBM" else last_digit(shown, level.digits)


class _SharedLink(Link):
    """Outputs of one instrument use one link, since a serial port or a raw socket takes only one."""

    def __init__(self, config: GeneratorConfig, profile: GeneratorProfile) -> None:
        super().__init__(config, profile)
        self.users: WeakSet[VisaGenerator] = WeakSet()


_LINKS: WeakValueDictionary[tuple[str, str], _SharedLink] = WeakValueDictionary()


class VisaGenerator:
    def __init__(self, config: GeneratorConfig) -> None:
        profile = load_generator_profile(config.profile, config.output)
        self._output = profile.outputs[profile.chosen]
        self._others = [output for output in profile.outputs if output != self._output]
        self._switch_query = profile.switch.query  # with {output} still in it
        self._profile = _for_output(profile, self._output)
        self._link = _LINKS.setdefault(
            (config.resource.upper(), config.profile), _SharedLink(config, profile)
        )
        self._panel = Panel(self._link, profile)
        # On a serial line, so long an exchange would keep Output off waiting.
        self._chain = None if config.resource.upper().startswith("ASRL") else profile.chain

    def connect(self) -> GeneratorState:
        self.close()
        self._panel.forget()
        self._link.users.add(self)
        try:
            if not self._link.is_open:
                self._link.open()
            if not self._exists(self._output):
                raise InstrumentError(
                    f"{self._link.identity} has no output {self._output.name}: choose another output."
                )
            if self._profile.shares_frequency and self._plays_two_tones:
                raise InstrumentError(
                    f"The outputs of the {self._profile.name} share one frequency, so it can play only one "
                    "of the rig's tones: take the other from a second generator."
                )
            return self.state()
        except InstrumentError:
            self.close()
            raise

    def state(self, between: Callable[[], None] = lambda: None) -> GeneratorState:
        """`between` is called before each query that goes singly, so that a slow link leaves no long gap."""
        profile, panel = self._profile, self._panel
        others = {
            other.name: self._switch_query.replace("{output}", other.code)
            for other in self._others
            if self._exists(other)
        }
        needed = [profile.frequency.query, profile.level.query, profile.switch.query, *self._scale_queries]
        extras = [*profile.modulations, *profile.watches, *filter(None, [profile.dc_offset])]
        extras += self._couplings
        optional = [*others.values(), *(extra.query for extra in extras)]
        # The lock-in is not polled meanwhile, so once it is known which are answered, all go in one message.
        if self._chain and panel.known and not panel.read_chained(needed + optional, self._chain):
            self._chain = None
        if not (self._chain and panel.known):
            for query in needed:
                between()
                panel.read(query)
            for query in optional:
                between()
                panel.read_optional(query)
        frequency_hz = panel.known_number(profile.frequency.query, math.nan) * profile.frequency.unit
        scale, offset = self._scale(), profile.dc_offset
        return GeneratorState(
            identity=f"{profile.name} ({self._link.identity})",
            output=self._output.name,
            frequency_hz=frequency_hz,
            amplitude_v=scale.volts(panel.known_number(profile.level.query, math.nan)),
            on=self._is_on(panel.known[profile.switch.query]),
            frequency_step_hz=profile.frequency.step_at(frequency_hz),
            switching_s=profile.frequency.switching_s,
            offset_v=panel.known_number(offset.query if offset else None, 0.0) / scale.load_gain,
            modulation=" and ".join(panel.switched_on((*profile.modulations, *self._couplings))),
            others_on=tuple(
                name
                for name, query in others.items()
                if query in panel.known and self._is_on(panel.known[query])
            ),
            panel=panel.watched(profile.watches),
            warnings=(*profile.warnings, *panel.warnings),
        )

    def set_frequency(self, frequency_hz: float) -> float:
        name, frequency = self._profile.name, self._profile.frequency
        require_within(name, "frequency", frequency_hz, (frequency.min, frequency.max), "Hz")
        self._require_uncoupled()
        self._require_in_band()
        taken_hz = (
            self._panel.read_number(frequency.query, [frequency.command_for(frequency_hz)]) * frequency.unit
        )
        if abs(taken_hz - frequency_hz) > 1.5 * frequency.step_at(frequency_hz):
            raise InstrumentError(
                f"The {name} is at {taken_hz:.12g} Hz after {frequency_hz:.12g} Hz was set: "
                "check that this model reaches it, and the profile's [frequency]."
            )
        return taken_hz

    def set_amplitude(self, amplitude_v: float) -> float:
        name, level = self._profile.name, self._profile.level
        into_50_ohm = _Scale(level.unit.upper())
        require_within(
            name, "level", amplitude_v, (into_50_ohm.volts(level.min), into_50_ohm.volts(level.max)), "V rms"
        )
        for query in self._scale_queries:
            self._panel.read(query)
        for coupling in self._couplings:
            self._panel.read_optional(coupling.query)
        self._require_uncoupled()
        scale = self._scale()
        # A generator that works in dBm keeps its steps in dB, even while it shows volts.
        grid = replace(scale, unit="DBM") if level.unit == "dBm" else scale
        step = grid.step(grid.shown(amplitude_v), level)
        asked = round_down(grid.shown(amplitude_v), step)
        command = level.command(scale.shown(grid.volts(asked)))
        taken_v = scale.volts(self._panel.read_number(level.query, [command]))
        taken = grid.shown(taken_v) if taken_v > 0 else -math.inf
        if abs(taken - asked) > step / 2:
            outcome = f"gave {taken_v:.4g} V rms when {amplitude_v:.4g} V was set"
            if taken > asked:
                self.set_output(False)
                outcome += ", and was switched off"
            raise InstrumentError(f"The {name} {outcome}: check its limits, and the profile's [level].")
        return min(taken_v, amplitude_v)

    def set_output(self, on: bool) -> None:
        switch = self._profile.switch
        with self._link.turns:
            if not (on or self._link.is_open):
                self._link.open()  # Off needs no connection first, and reads no other setting.
            reply = self._panel.read(switch.query, [switch.command(switch.on if on else switch.off)])
        if self._is_on(reply) != on:
            raise InstrumentError(
                f"Output {self._output.name} of the {self._profile.name} is still {'off' if on else 'on'}: "
                "switch it on its front panel, and check that it can play this frequency."
            )

    def close(self) -> None:
        self._link.users.discard(self)
        if not self._link.users:
            self._link.close()

    @property
    def _plays_two_tones(self) -> bool:
        return len(self._link.users) > 1

    @property
    def _couplings(self) -> list[Coupling]:
        """Those that matter in this rig. An output that is no part of it may follow this one."""
        if not any(self._exists(other) for other in self._others):
            return []  # a model with one output would not answer
        return [each for each in self._profile.couplings if self._plays_two_tones or not each.harmless_alone]

    def _require_uncoupled(self) -> None:
        """The guard has checked a write for this output alone, and the other has limits of its own."""
        if ties := self._panel.switched_on(self._couplings):
            raise InstrumentError(
                f"The outputs of the {self._profile.name} are tied by {' and '.join(ties)}, so neither can "
                "be set by itself: switch that off."
            )

    def _require_in_band(self) -> None:
        """Outside its band an output says that it is off, and plays again as soon as it is moved back."""
        frequency = self._profile.frequency
        now_hz = self._panel.known_number(frequency.query, math.nan) * frequency.unit
        if self._profile.shares_frequency and not frequency.min <= now_hz <= frequency.max:
            raise InstrumentError(
                f"The {self._profile.name} is at {now_hz:.10g} Hz, outside the band of its output "
                f"{self._output.name}, which a move could switch on at an unchecked level. With the device "
                f"unplugged, tune it by hand to between {frequency.min:.10g} and {frequency.max:.10g} Hz."
            )

    def _exists(self, output: GeneratorOutput) -> bool:
        return bool(re.search(output.models, self._link.identity))

    def _is_on(self, reply: Reply) -> bool:
        """An output counts as on unless it plainly says that it is off."""
        return not is_among(reply, (0.0, "OFF", self._profile.switch.off))

    @property
    def _scale_queries(self) -> list[str]:
        level = self._profile.level
        return [query for query in (level.unit_query, level.load_query, level.offset_query) if query]

    def _scale(self) -> _Scale:
        level, panel = self._profile.level, self._panel
        unit = str(panel.known[level.unit_query]) if level.unit_query else level.unit.upper()
        if unit != "DBM" and unit not in _RMS_OVER_SHOWN:
            raise InstrumentError(
                f"The {self._profile.name} shows its level in {unit[:20]}: choose dBm or volts on its panel."
            )
        return _Scale(
            unit,
            panel.known_number(level.load_query, _SOURCE_OHM),
            panel.known_number(level.offset_query, 0.0),
        )


def _for_output(profile: GeneratorProfile, output: GeneratorOutput) -> GeneratorProfile:
    """The profile with this output's code in all its commands."""
    return GeneratorProfile.model_validate_json(profile.model_dump_json().replace("{output}", output.code))
