from contextlib import ExitStack

import pytest

from tests.engine.rigs import Bench


@pytest.fixture
def bench():
    """Makes engines on scripted simulators, and closes them afterwards."""
    with ExitStack() as stack:
        yield lambda settings, **options: stack.enter_context(Bench(settings, **options))
