"""Landings found through each VISA wiring, with the loop closed, and the time that Output off takes.

    python -m benchmarks.visa [LANDINGS [CASE...]]

The real drivers talk to the emulators over loopback. For the landings, the clock advances by a millisecond
for each message and otherwise only while the driver waits, so that a busy computer does not change them.
"""

import contextlib
import functools
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy.optimize import linear_sum_assignment

from akfcore.loop import Loop
from akfcore.mass import Device, weigh_all
from akfcore.results import Event
from app.cli.practice import measured_mode
from app.engine import Engine
from app.settings import Instrument, Settings
from benchmarks.trials import rms, z_scores
from drivers.emulators.cabling import GENERATORS, LOCKINS, cable_generators
from drivers.emulators.emulator import Emulator
from drivers.emulators.server import EmulatorServer
from drivers.simulator.config import SimulatedMode, Simulation, Species
from drivers.simulator.particles import Landing
from drivers.visa.config import VisaConfig
from drivers.wiring import Wiring

MESSAGE_S = 1e-3
MARGIN_S = 1.0  # at each end of a run, in which nothing is counted
WITHIN_S = 0.1  # An event's time may be this far off, since no sample counts for so long after a move.
SEED = 1


@dataclass(frozen=True)
class Case:
    lockin: str
    generators: tuple[str, ...] = ()
    half_drive: bool = False
    bias_offset_hz: float | None = None
    stream: bool = False
    f0_hz: float = 12e6

    @property
    def simulation(self) -> Simulation:
        """The linewidth is 600 Hz, and landings are a tenth and a quarter of it, so the loop must move."""
        f0_hz = self.f0_hz
        mode = SimulatedMode(
            f0_hz=f0_hz,
            q=f0_hz / 600,
            order=2,
            tc_s=30e-6 if self.stream else 1e-3,
            s_th_per_hz=1.5e-3 / f0_hz**2,
        )
        return Simulation(
            modes=[mode],
            seed=SEED,
            landings_per_s=3 if self.stream else 0.5,
            species=[Species(mass_da=1e6), Species(mass_da=2.5e6)],
            device_mass_kg=4.2e-16 * f0_hz / 12e6,
            position_min=0.5,
            position_max=0.5,
        )


CASES = {
    "SR844, SMB100A at f": Case("sr844", ("smb100a",)),
    "SR844, SG380 at f/2": Case("sr844", ("sg380",), half_drive=True),
    "SR830, SG380 at f, SMB100A at f − 50 kHz": Case("sr830", ("sg380", "smb100a"), bias_offset_hz=-50e3),
    "SR860, 33500 at f/2 and f + 80 kHz": Case("sr860", ("33500",), half_drive=True, bias_offset_hz=80e3),
    "SR860 streaming, its own oscillator": Case("sr860", stream=True, f0_hz=420e3),
    "SR865A streaming, 33500 at f and f − 1 MHz": Case(
        "sr865a", ("33500",), bias_offset_hz=-1e6, stream=True
    ),
}
# These instruments all have RS-232.
SILENCED = {
    "two SG380s": Case("sr830", ("sg380", "sg380"), bias_offset_hz=-50e3),
    "an SR830 alone": Case("sr830", f0_hz=32768),
}


class Bench:
    """Emulators on loopback, and their clock. With `real_character_s` it is the real one."""

    def __init__(
        self, case: Case, stack: contextlib.ExitStack, real_character_s: float | None = None
    ) -> None:
        self.now_s = 0.0
        self._stack, self._real_character_s = stack, real_character_s
        if real_character_s is not None:
            self.lockin = LOCKINS[case.lockin](case.simulation)
            return
        self.lockin = LOCKINS[case.lockin](case.simulation, self._clock)
        stack.enter_context(mock.patch("drivers.visa.clock.now_s", self._clock))
        stack.enter_context(mock.patch("drivers.visa.clock.sleep", self._sleep))
        # The engine's looks at the front panel take the same share of the link as by the real clock.
        engines_time = SimpleNamespace(monotonic=self._clock, perf_counter=self._clock)
        stack.enter_context(mock.patch("app.engine.lookout.time", engines_time))

    def serve(self, emulator: Emulator) -> str:
        server = EmulatorServer(emulator)
        respond = server.respond

        def respond_slowly(message: str) -> bytes:
            self._carry(len(message) + 1)
            reply = respond(message)
            self._carry(len(reply))
            return reply

        self._stack.enter_context(mock.patch.object(server, "respond", respond_slowly))
        return self._stack.enter_context(server).resource

    def _carry(self, characters: int) -> None:
        if self._real_character_s is None:
            self._sleep(MESSAGE_S / 2)
        else:
            time.sleep(MESSAGE_S / 2 + characters * self._real_character_s)

    def _clock(self) -> float:
        return self.now_s

    def _sleep(self, duration_s: float) -> None:
        self.now_s += duration_s
        self.lockin.device.catch_up()


def direct_settings(case: Case) -> Settings:
    simulation = case.simulation
    mode = measured_mode(simulation.modes[0], 1.1 * simulation.modes[0].f0_hz)
    return Settings(simulator=simulation, modes=[mode], loop=Loop(law="akf"))


def wired_settings(case: Case, bench: Bench) -> Settings:
    visa = VisaConfig(
        resource=bench.serve(bench.lockin),
        profile=case.lockin,
        backend="py",
        stream=case.stream,
        stream_port=0,
    )
    settings = direct_settings(case).replace(instrument=Instrument(driver="visa"), visa=visa)
    if not case.generators:
        return settings
    models = [GENERATORS[name] for name in case.generators]
    sources = cable_generators(
        bench.lockin, models, half_drive=case.half_drive, bias_offset_hz=case.bias_offset_hz
    )
    where = {
        source.generator: {"resource": bench.serve(source.generator), "profile": name, "backend": "py"}
        for source, name in zip(sources, case.generators, strict=False)
    }
    offsets_hz = [] if case.bias_offset_hz is None else [case.bias_offset_hz]
    return settings.replace(
        wiring=Wiring(kind="generators", half_drive=case.half_drive, bias_offsets_hz=offsets_hz),
        generators=[
            where[each.generator] | {"output": each.output_name, "role": each.role} for each in sources
        ],
    )


def run(settings: Settings, seconds: float) -> Engine:
    with Engine(settings, realtime=settings.instrument.driver == "visa", keep_history=False) as engine:
        engine.start(seconds).result()
        while engine.snapshot.running:
            time.sleep(0.05)
    return engine


@functools.cache
def direct_events(case: Case, seconds: float) -> list[Event]:
    """The seed gives the direct wiring the same particles at the same times, with other noise."""
    simulation = case.simulation.replace(sample_rate_hz=20e3)
    return run(direct_settings(case).replace(simulator=simulation), seconds).events.all()


def masses(events: Sequence[Event], simulation: Simulation) -> dict[int, tuple[float, float]]:
    device = Device(geometry="clamped-beam", mass_kg=simulation.device_mass_kg, position=0.5)
    return {
        particle.event.id: (particle.mass_da, particle.mass_sigma_da)
        for particle in weigh_all(events, device)
        if particle.mass_da and particle.mass_sigma_da
    }


def match(events: Sequence[Event], landings: Sequence[Landing]) -> list[tuple[Event, Landing]]:
    """Each event with a landing of its own, as near in time as can be."""
    apart_s = abs(np.subtract.outer([event.time_s for event in events], [each.time_s for each in landings]))
    rows, columns = linear_sum_assignment(np.minimum(apart_s, WITHIN_S) ** 2)
    return [(events[i], landings[j]) for i, j in zip(rows, columns, strict=True) if apart_s[i, j] < WITHIN_S]


def measure(case: Case, count: int) -> str:
    simulation = case.simulation
    seconds = count / simulation.landings_per_s + 2 * MARGIN_S
    with contextlib.ExitStack() as stack:
        bench = Bench(case, stack)
        wired = run(wired_settings(case, bench), seconds)
    direct = direct_events(Case("", stream=case.stream, f0_hz=case.f0_hz), seconds + 1)
    events, truth = wired.events.all(), bench.lockin.rig.landings
    # The device's time began before the run's, by as long as connecting took.
    early_s = float(np.median([min((t.time_s - e.time_s for t in truth), key=abs) for e in events]))
    landings = [Landing(each.time_s - early_s, each.shift_hz) for each in truth]
    pairs = match(events, landings)
    due = [landing for landing in landings if MARGIN_S < landing.time_s < seconds - MARGIN_S]
    found = [(event, landing) for event, landing in pairs if landing in due]
    # Two landings between the same readings are one event, whose size says nothing about its sigma.
    times_s = np.array([landing.time_s for landing in landings])
    missed_s = np.setdiff1d(times_s, [landing.time_s for _, landing in pairs])
    clean = [
        (event, landing) for event, landing in found if not (abs(missed_s - landing.time_s) < WITHIN_S).any()
    ]
    twins = {round(landing.time_s, 6): event for event, landing in match(direct, truth)}
    ours, theirs = masses(events, simulation), masses(direct, simulation)
    compared = np.array(
        [
            (*ours[event.id], *theirs[twin.id])
            for event, landing in clean
            if (twin := twins.get(round(landing.time_s + early_s, 6)))
        ]
    )
    mass_z = (compared[:, 0] - compared[:, 2]) / np.hypot(compared[:, 1], compared[:, 3])
    snapshot = wired.snapshot
    cells = [
        f"{snapshot.samples / seconds:.0f}",
        f"{snapshot.lost_samples}",
        f"{len(found)} of {len(due)}",
        f"{len(events) - len(pairs)}",
        f"{sum(bool(event.flags) for event, _ in found)}",
        f"{rms(z_scores(clean)):.2f}",
        f"{rms(mass_z):.2f}",
    ]
    return " | ".join(cells)


def output_off_ms(case: Case, character_s: float, presses: int = 20) -> float:
    """The longest time, by the real clock, from Output off until the last source is silent."""
    with contextlib.ExitStack() as stack:
        bench = Bench(case, stack, real_character_s=character_s)
        engine = stack.enter_context(Engine(wired_settings(case, bench), keep_history=False))
        engine.start().result()
        device, waits_s = bench.lockin.device, []
        for pause_s in np.random.default_rng(SEED).uniform(0.1, 0.6, presses):
            time.sleep(pause_s)
            pressed_s, done = time.perf_counter(), engine.set_output(False)
            while any(each and each.played_v > device.nominal_v / 10 for each in (device.drive, device.bias)):
                time.sleep(1e-3)
            waits_s.append(time.perf_counter() - pressed_s)
            done.result()
            engine.set_output(True).result()
    return 1e3 * max(waits_s)


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 150
    chosen = [list(CASES)[int(number) - 1] for number in sys.argv[2:]] or list(CASES)
    print("| Wiring | Sa/s | Lost | Found | False | Flagged | z of shifts | z of masses against direct |")
    print("|---" * 8 + "|")
    for name in chosen:
        print(f"| {name} | {measure(CASES[name], count)} |", flush=True)
    if not sys.argv[2:]:
        for name, case in SILENCED.items():
            fast, slow = (output_off_ms(case, character_s) for character_s in (0.0, 10 / 9600))
            print(
                f"Output off, {name}: at most {fast:.0f} ms, and {slow:.0f} ms with every link at 9600 baud."
            )


if __name__ == "__main__":
    main()
