import numpy as np
import pytest

from akfcore.results import Event
from app.engine.pile_up import pile_up_notices


def landed(times_s):
    return [Event(id_, time_s, time_s, (-1.0,), (0.1,), (1e6,)) for id_, time_s in enumerate(times_s)]


@pytest.mark.parametrize(("sample_rate_hz", "warned"), [(20, True), (1000, False)])
def test_the_notice_goes_by_the_rate_while_the_source_is_open(sample_rate_hz, warned):
    times_s = np.cumsum(np.random.default_rng(1).exponential(1.0, 400))
    times_s[200:] += 36_000
    assert bool(pile_up_notices(landed(times_s), sample_rate_hz)) == warned


def test_a_few_events_give_no_rate():
    assert pile_up_notices(landed([1.0, 1.1, 1.2]), 20) == ()
