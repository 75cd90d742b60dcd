import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akfcore.errors import InputError
from drivers.guard import Guard, Limits
from drivers.lockin import InstrumentError, Tone
from tests.engine.rigs import Scripted, beam


def guarded(step_hz=0.0, **limits):
    lockin = Scripted(beam(), step_hz)
    state = lockin.connect()
    return lockin, Guard(lockin, [Limits(**limits)], state), state


def changed(state, **channel):
    return replace(state, channels=(replace(state.channels[0], **channel),))


@pytest.mark.parametrize("frequency_hz", [math.nan, math.inf, -1.0, 0.0, 8.9e6, 11.1e6])
def test_a_frequency_outside_the_limits_never_reaches_the_instrument(frequency_hz):
    lockin, guard, now = guarded(frequency_min_hz=9e6, frequency_max_hz=11e6)
    with pytest.raises(InputError, match="outside the limits"):
        guard.set_frequency(0, frequency_hz, now)
    assert lockin.writes == []


@given(st.floats(0, 50), st.floats(10.001, 50), st.floats(0, 1))
def test_rounding_never_takes_the_drive_beyond_a_limit(offset_hz, width_hz, share):
    low_hz, high_hz = 1e7 + offset_hz, 1e7 + offset_hz + width_hz
    lockin, guard, now = guarded(10.0, frequency_min_hz=low_hz, frequency_max_hz=high_hz)
    guard.set_frequency(0, min(low_hz + share * width_hz, high_hz), now)
    assert all(low_hz <= frequency_hz <= high_hz for _, _, frequency_hz in lockin.writes)


def test_the_coarser_steps_of_a_higher_decade_are_allowed_for():
    _, guard, now = guarded(1.0, frequency_max_hz=32768.7)
    assert guard.set_frequency(0, 32768.7, changed(now, frequency_hz=1e3, frequency_step_hz=0.1)) == 32768


def test_limits_between_two_steps_are_refused():
    lockin, guard, now = guarded(10.0, frequency_min_hz=1e7 + 1, frequency_max_hz=1e7 + 8)
    with pytest.raises(InputError, match="widen"):
        guard.set_frequency(0, 1e7 + 5, now)
    assert lockin.writes == []


def test_an_instrument_that_overshoots_a_limit_is_put_back():
    lockin, guard, now = guarded(10.0, frequency_max_hz=1e7 + 8)
    with pytest.raises(InstrumentError, match="outside the limits"):
        guard.set_frequency(0, 1e7 + 8, changed(now, frequency_step_hz=0.0))
    assert lockin.state().channels[0].frequency_hz == 1e7


def test_an_oscillator_that_something_else_owns_is_left_alone():
    lockin, guard, now = guarded()
    with pytest.raises(InputError, match="external reference"):
        guard.set_frequency(0, 1e7, changed(now, steerable=False))
    assert lockin.writes == []


@pytest.mark.parametrize(
    ("limit_v", "amplitude_v"), [(None, 0.11), (0.5, 0.51), (0.5, math.nan), (0.5, -0.1)]
)
def test_the_amplitude_stays_below_its_limit_or_else_as_it_was_found(limit_v, amplitude_v):
    lockin, guard, now = guarded(amplitude_max_v=limit_v)
    with pytest.raises(InputError, match="amplitude_max_v"):
        guard.set_amplitude(0, amplitude_v, now)
    assert lockin.writes == []


def test_the_output_goes_off_but_not_on_with_too_large_an_amplitude():
    lockin, guard, _ = guarded(amplitude_max_v=0.01)
    guard.set_output(False, lockin.state())
    with pytest.raises(InputError, match="amplitude"):
        guard.set_output(True, lockin.state())
    assert not lockin.state().output_on


def test_with_no_limit_an_amplitude_raised_on_the_panel_keeps_the_output_off():
    lockin, guard, found = guarded()
    guard.set_output(False, found)
    with pytest.raises(InputError, match=r"3 V is outside the limits, 0 to 0\.1 V"):
        guard.set_output(True, changed(found, amplitude_v=3.0))
    assert not lockin.state().output_on


def test_while_a_stray_plays_the_drive_can_be_lowered_but_not_raised():
    lockin, guard, found = guarded(amplitude_max_v=0.5)
    now = replace(found, strays=("AM is on: switch it off",))
    with pytest.raises(InputError, match="raised, since AM is on"):
        guard.set_amplitude(0, 0.4, now)
    guard.set_amplitude(0, 0.05, now)
    assert [write[1:] for write in lockin.writes] == [("amplitude", 0.05)]


def test_while_a_stray_plays_the_quieter_of_two_drives_is_not_raised_to_the_other():
    lockin, guard, found = guarded()
    tones = tuple(Tone(0, "drive", f"{level_v} V", 1e7, level_v, True) for level_v in (0.1, 0.01))
    with pytest.raises(InputError, match="raised, since AM is on"):
        guard.set_amplitude(0, 0.1, replace(found, tones=tones, strays=("AM is on: switch it off",)))
    assert lockin.writes == []


def test_a_stray_is_named_and_stops_switching_on_and_steering_but_not_switching_off():
    lockin, guard, found = guarded()
    now = replace(found, strays=("mixer 2 plays 0.7 V: switch it off",))
    with pytest.raises(InputError, match="switched on, since mixer 2 plays"):
        guard.set_output(True, now)
    with pytest.raises(InputError, match="steered, since mixer 2 plays"):
        guard.set_frequency(0, 1e7, now)
    guard.set_output(False, now)
    assert [write[1:] for write in lockin.writes] == [("output", False)]
