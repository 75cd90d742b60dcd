"""`nemscope emulate`: simulated VISA instruments to practise on."""

import contextlib
import math
import os
import re
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from akfcore.errors import InputError
from app.cli import practice
from app.cli.output import JsonOption, print_json
from app.settings import Instrument, load_settings, save_settings
from drivers.emulators.cabling import GENERATORS, LOCKINS, Source, cable_generators
from drivers.emulators.emulator import Emulator
from drivers.emulators.server import EmulatorServer
from drivers.emulators.signal_recovery import SignalRecovery7270
from drivers.simulator.config import Simulation
from drivers.visa.config import VisaConfig
from drivers.visa.profile import InstrumentProfile, load_generator_profile, load_profile
from drivers.wiring import Wiring

_7270_CR_PORT = 50001
_BIAS_OFFSET_HZ = -50e3  # within the reach of every emulated lock-in
_Model = TypeVar("_Model", bound=Emulator)


def command(
    profile: Annotated[str, typer.Argument(help=f"{', '.join(LOCKINS)}, or your profile for one.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="Port on 127.0.0.1. 0 takes a free one.")] = 0,
    write_config: Annotated[
        Path | None, typer.Option(metavar="RIG.toml", help="Write a rig file that tracks this emulator.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing rig file.")] = False,
    config: Annotated[
        Path | None, typer.Option(metavar="RIG.toml", help="Take the resonator from its [simulator] table.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Seed of the noise and the landings.")] = None,
    seconds: Annotated[float, typer.Option(min=0, help="Stop after this long.")] = math.inf,
    as_json: JsonOption = False,
    generator: Annotated[
        list[str] | None,
        typer.Option(help=f"Drive from this: {', '.join(GENERATORS)}. Give it again for the bias."),
    ] = None,
    bias_offset: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Mix down with a bias at f plus this. Two generators imply -50e3."),
    ] = None,
    half_drive: Annotated[bool, typer.Option("--half-drive", help="Drive at half the frequency.")] = False,
    stream: Annotated[bool, typer.Option("--stream", help="Let the rig file use the UDP stream.")] = False,
    unknown: Annotated[bool, typer.Option("--unknown", help="Leave the resonance for you to find.")] = False,
    shutter: Annotated[
        bool, typer.Option("--shutter", help="Let nothing land until you press Enter, and again to stop it.")
    ] = False,
) -> None:
    """Serve a simulated lock-in to this computer alone, until Ctrl-C. Prints its VISA resource."""
    names, described = generator or [], load_profile(profile)
    if bias_offset is None and len(names) > 1:
        bias_offset = _BIAS_OFFSET_HZ
    if bias_offset is not None and not names:
        raise InputError("A bias needs a generator: add --generator 33500, or two others.")
    if stream and not described.reading.stream:
        raise InputError(f"The {described.name} has no stream: emulate an sr860 or an sr865a.")
    wiring = Wiring(
        kind="generators" if names else "half" if half_drive else "direct",
        half_drive=half_drive,
        bias_offsets_hz=[] if bias_offset is None else [bias_offset],
    )
    settings = (
        load_settings(config) if config else practice.practice_settings(generators=bool(names), stream=stream)
    )
    simulation = settings.simulator if seed is None else settings.simulator.replace(seed=seed)
    nominal = simulation.modes[0]
    lockin = _model_for(described, LOCKINS)(practice.hidden(simulation) if unknown else simulation)
    if isinstance(lockin, SignalRecovery7270):
        lockin.ends_in_cr = port == _7270_CR_PORT
    sources: list[Source] = []
    if names:
        models = [_model_for(load_generator_profile(name), GENERATORS) for name in names]
        sources = cable_generators(
            lockin, models, half_drive=half_drive, bias_offset_hz=bias_offset, tuned_to_hz=nominal.f0_hz
        )
    else:
        lockin.drive_device(nominal.f0_hz, wiring.harmonic)

    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        server = stack.enter_context(EmulatorServer(lockin, port))
        generators = _serve_generators(stack, sources, names)
        if write_config:
            highest_hz = math.inf if names else lockin.highest_hz
            truth = lockin.rig.config.modes[0]
            mode = (
                practice.unknown_mode(nominal, highest_hz)
                if unknown
                else practice.measured_mode(truth, highest_hz)
            )
            rig = settings.replace(
                instrument=Instrument(driver="visa"),
                visa=VisaConfig(
                    resource=server.resource,
                    profile=_absolute(profile),
                    backend="py",
                    stream=stream,
                    stream_port=0,
                ),
                wiring=wiring,
                generators=generators,
                modes=[mode],
                loop=settings.loop.replace(law="off") if unknown else settings.loop,
            )
            save_settings(rig, write_config, overwrite=overwrite)
        if as_json:
            print_json(
                {
                    "resource": server.resource,
                    "identity": lockin.identity,
                    "generators": generators,
                    "warnings": [],
                }
            )
        else:
            print(server.resource)
        sys.stdout.flush()
        _tell(f"Emulating {lockin.identity}. Ctrl-C stops it.")
        for keys in generators:
            _tell("The {role} comes from output {output} of the {profile} at {resource}.".format(**keys))
        if unknown:
            span_hz = practice.UNKNOWN_SPAN * nominal.f0_hz
            _tell(f"It resonates between {nominal.f0_hz - span_hz:.8g} and {nominal.f0_hz + span_hz:.8g} Hz.")
        _let_particles_land(server, seconds, Shutter(simulation, by_hand=shutter))
    if unknown:
        truth = lockin.rig.config.modes[0]
        _tell(f"The resonance began at {truth.f0_hz:.10g} Hz, with a Q of {truth.q:.5g}.")


class Shutter:
    """`sample` holds what lands at present. By hand, it starts shut and follows what is typed."""

    def __init__(self, simulation: Simulation, *, by_hand: bool) -> None:
        self._simulation = simulation
        self.sample: dict[str, Any] = {}
        self._open(simulation.species)
        if by_hand:
            self._shut()
            threading.Thread(target=self._listen, name="shutter", daemon=True).start()

    def obey(self, typed: str) -> None:
        species = self._simulation.species
        if typed.isdecimal() and 1 <= int(typed) <= len(species):
            self._open([species[int(typed) - 1]])
            _tell(
                f"The source is open for {species[int(typed) - 1].mass_da / 1e3:g} kDa alone. Enter shuts it."
            )
        elif self.sample["landings_per_s"]:
            self._shut()
        else:
            self._open(species)
            _tell("The source is open. Enter shuts it.")

    def _open(self, species: Sequence[object]) -> None:
        self.sample = {"landings_per_s": self._simulation.landings_per_s, "species": species}

    def _shut(self) -> None:
        self.sample = self.sample | {"landings_per_s": 0}
        alone = [f"{n} for {each.mass_da / 1e3:g} kDa" for n, each in enumerate(self._simulation.species, 1)]
        _tell("The source is shut. Enter opens it.")
        if alone:
            _tell(f"To let one species land alone, first type {' or '.join(alone)}.")

    def _listen(self) -> None:
        # Not sys.stdin, whose lock a waiting thread would still hold when the program ends.
        with contextlib.suppress(OSError):
            while typed := os.read(0, 1024):
                for line in typed.decode(errors="replace").splitlines():
                    self.obey(line.strip())


def _model_for(described: InstrumentProfile, models: Mapping[str, type[_Model]]) -> type[_Model]:
    for model in models.values():
        if re.search(described.identity.expect, model.identity):
            return model
    raise InputError(f"There is no emulator of the {described.name}: choose from {', '.join(models)}.")


def _absolute(profile: str) -> str:
    """A rig file's relative paths start from its own folder."""
    return str(Path(profile).resolve()) if profile.lower().endswith(".toml") else profile


def _serve_generators(
    stack: contextlib.ExitStack, sources: Sequence[Source], names: Sequence[str]
) -> list[dict[str, str]]:
    """Start their servers, and return each source's keys for a rig file."""
    where = {
        source.generator: {
            "resource": stack.enter_context(EmulatorServer(source.generator)).resource,
            "profile": _absolute(name),
            "backend": "py",
        }
        for source, name in zip(sources, names, strict=False)
    }
    return [
        where[source.generator] | {"output": source.output_name, "role": source.role} for source in sources
    ]


def _let_particles_land(server: EmulatorServer, seconds: float, shutter: Shutter) -> None:
    """Particles land only while a client is connected, or the resonance would leave before the run starts."""
    rig, end_s, told = server.emulator.device.rig, time.monotonic() + seconds, 0
    sample = None
    while (left_s := end_s - time.monotonic()) > 0:
        wanted = shutter.sample if server.clients else {"landings_per_s": 0}
        if wanted != sample:
            sample = wanted
            with server.lock:
                rig.reconfigure(rig.config.replace(**sample))
        time.sleep(min(left_s, 0.1))
        for landing in rig.landings[told:]:
            mass = f", {landing.mass_da / 1e3:g} kDa" if landing.mass_da else ""
            _tell(f"Landing at {landing.time_s:.3f} s: {landing.shift_hz[0]:+.4g} Hz{mass}")
            told += 1


def _tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
