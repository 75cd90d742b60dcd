import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from tests import rules, seeds

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("WAKEPY_FAKE_SUCCESS", "1")  # or the engine would talk to the desktop's power manager
settings.register_profile("seeded", derandomize=not seeds.SEED, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
pytest.approx = rules.approx
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    # Under nohup, the programs that tests hang up on would inherit that. A handler is not inherited.
    signal.signal(signal.SIGHUP, lambda *_: None)
if seeds.SEED:
    seeds.reseed()
    os.environ.update(seeds.environment())

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of optional test files, which belong to their authors."""
    if not DATA.is_dir():
        reason = "the optional test data is not in ../shared/data"
        if os.environ.get("NEMSCOPE_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


@pytest.fixture(autouse=True)
def _private_home(tmp_path_factory, monkeypatch):
    """Keep tests away from the user's remembered settings."""
    monkeypatch.setenv("NEMSCOPE_HOME", str(tmp_path_factory.mktemp("home")))


@pytest.fixture(autouse=True)
def _windows_rules(monkeypatch):
    """Most lab computers run Windows, so every test writes its files under its rules."""
    rules.follow_windows(monkeypatch)
