"""Events with known answers, from the simulator's own mode shapes."""

import numpy as np

from akfcore.mass import Device, weigh_all
from akfcore.results import Event
from drivers.simulator.config import Simulation, Species
from drivers.simulator.particles import draw_landing

GROEL_DA = 800e3
BEAM = Device(geometry="clamped-beam", mass_kg=1e-16)
RESONANCES_HZ = {
    "clamped-beam": [10e6, 27.57e6, 54.04e6, 89.33e6],
    "cantilever": [1e6, 6.267e6, 17.55e6, 34.39e6],
    "string": [10e6, 20e6, 30e6, 40e6],
}
_GROEL_AT_UNIT_RESPONSE = 6.64e-6


def landings(
    count, *, device=BEAM, modes=2, masses_da=(GROEL_DA,), zone=(0.25, 0.75), sigmas=50, noise=1, seed=0
):
    """Events and their truth. GroEL shifts a mode by `sigmas` where that mode's response is 1."""
    rng = np.random.default_rng(seed)
    config = Simulation(
        geometry=device.geometry,
        device_mass_kg=1e-16,
        species=[Species(mass_da=mass_da) for mass_da in masses_da],
        position_min=zone[0],
        position_max=zone[1],
    )
    before_hz = RESONANCES_HZ[device.geometry][:modes]
    sigma_hz = np.array(before_hz) * _GROEL_AT_UNIT_RESPONSE / sigmas
    truth = [draw_landing(config, before_hz, float(index), rng) for index in range(count)]
    events = []
    for index, landing in enumerate(truth):
        shift_hz = landing.shift_hz + noise * sigma_hz * rng.standard_normal(modes)
        values = (tuple(shift_hz.tolist()), tuple(sigma_hz.tolist()), tuple(before_hz))
        events.append(Event(index, landing.time_s, landing.time_s + 1e-3, *values, final=True))
    return events, truth


def particles(count, *, device=BEAM, **options):
    return weigh_all(landings(count, device=device, **options)[0], device)


def exact(position, **options):
    """One event with no noise in its shifts."""
    return landings(1, zone=(position, position), noise=0, **options)[0][0]
