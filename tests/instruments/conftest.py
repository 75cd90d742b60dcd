import contextlib
import warnings

import pytest

from drivers.emulators.server import EmulatorServer
from drivers.emulators.signal_recovery import SignalRecovery7270
from drivers.emulators.srs import SR830, SR860, SR865A
from drivers.simulator.config import SimulatedMode, Simulation
from drivers.visa.config import VisaConfig
from tests.instruments.fake_labone import FakeLabOne

EMULATORS = {"sr830": SR830, "sr860": SR860, "sr865a": SR865A, "7270": SignalRecovery7270}
F0_HZ, Q, PEAK_V = 32768.0, 500.0, 0.01


def resonator(modes=1, **changes):
    """A device that every driver can reach. Mode n is n times as high, and n times as strong."""
    common = {"q": Q, "phase0_deg": 30, "order": 2, "tc_s": 1e-3, "s_th_per_hz": 3e-14}
    return Simulation(
        modes=[SimulatedMode(f0_hz=n * F0_HZ, amplitude_v=n * PEAK_V, **common) for n in range(1, modes + 1)],
        **{"sample_rate_hz": 2e3, "seed": 1} | changes,
    )


class Clock:
    """Time that passes only when the driver waits or the instrument answers."""

    now_s = 0.0

    def __call__(self):
        return self.now_s

    def sleep(self, duration_s):
        self.now_s += duration_s


class Bench(EmulatorServer):
    """An emulator that notes what it hears. `meddle(message, reply)` may alter what it sends."""

    def __init__(self, profile, emulator, clock):
        super().__init__(emulator)
        self.config = VisaConfig(resource=self.resource, profile=profile, backend="py")
        self.heard = []
        self.meddle = lambda message, reply: reply
        honest = emulator.answer

        def answer(message):
            self.heard.append(message)
            reply = honest(message)
            clock.sleep(2e-4 * (1 + len(self.heard) % 3))
            return self.meddle(message, reply)

        emulator.answer = answer


@pytest.fixture(autouse=True)
def _no_discovery(monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("Device discovery was started.")

    monkeypatch.setattr("zhinst.core.ziDiscovery", forbidden)
    monkeypatch.setattr("zhinst.core.ziDAQServer", forbidden)
    monkeypatch.setattr("pyvisa.ResourceManager.list_resources", forbidden)


@pytest.fixture
def labone(monkeypatch):
    """Puts a fake data server under the real toolkit."""
    # The toolkit does not close the files that describe an HF2's nodes.
    warnings.filterwarnings("ignore", "unclosed file.*nodedoc_hf2", ResourceWarning)

    def install(model="MFLI", simulation=None, **options):
        fake = FakeLabOne(simulation or resonator(), model, **options)
        monkeypatch.setattr("zhinst.core.ziDAQServer", fake)
        return fake

    return install


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr("drivers.visa.lockin.perf_counter", clock)
    monkeypatch.setattr("drivers.visa.lockin.sleep", clock.sleep)
    monkeypatch.setattr("drivers.visa.link._QUIET_S", 0.01)
    return clock


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(clock, cleanup):
    """Serves an emulator on loopback, for real PyVISA-py sockets."""

    def start(profile="sr830", simulation=None):
        emulator = EMULATORS[profile](simulation or resonator(), clock)
        return cleanup.enter_context(Bench(profile, emulator, clock))

    return start
