"""Which values cannot be meant, which changes deserve a question first, and which have no effect."""

import math

from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.loop import Loop
from akfcore.mode import Mode
from akfcore.params import Params
from app.engine import Snapshot
from app.field_text import to_text
from app.gui.common.forms import far_from_last
from app.quantity import format_quantity
from app.settings import DrivenMode, Instrument

_LOWEST_USUAL_THRESHOLD = 20.0  # noise alone passes 4.5 sigma once in 1e5 tries, which is seconds of a stream
_MOST_USUAL_FALSE_ALARMS_PER_HOUR = 3600.0
_LARGEST_USUAL_RAISE = 3.0  # of a drive amplitude: about 10 dB
_FARTHEST_USUAL_LINEWIDTHS = 100.0
# Far beyond any instrument or resonator. Stored files are not held to these, as they must go on opening.
_TIMES_S = 1e-9, 1e6
_POSSIBLE = {
    "tc_s": _TIMES_S,
    "look_back_s": _TIMES_S,
    "event_decay_s": _TIMES_S,
    "f0_hz": (1e-3, 1e12),
    "q": (0.5, 1e10),
    "amplitude_v": (1e-15, 1e9),
    "s_th_per_hz": (1e-40, 1.0),
    "kd": (1e-9, 1e6),
    "flicker": (1e-20, 0.1),
    "readout_noise": (1e-15, 1.0),
    "false_alarms_per_hour": (1e-12, 1e6),
    "bandwidth_hz": (1e-6, 1e7),
    "sample_rate_hz": (1e-3, 1e8),
    "landings_per_s": (1e-6, 1e4),
}


def check_possible(old: Params, new: Params) -> None:
    """Refuse a changed value that no rig could have. Zero and a blank keep their declared meanings."""
    for name, field in type(new).model_fields.items():
        value = getattr(new, name)
        if name in _POSSIBLE and value and value != getattr(old, name):
            lowest, highest = _POSSIBLE[name]
            if not lowest <= value <= highest:
                typed, low, high = (to_text(float(number), field) for number in (value, lowest, highest))
                raise InputError(f"{field.title} cannot be {typed}: give a value from {low} to {high}.")


def doubt(name: str, old: Params, new: Params) -> str:
    """The question to ask before a change, if any."""
    if isinstance(new, Detector) and name in ("threshold", "false_alarms_per_hour"):
        # Both are tuned by whole decades, so what matters is where they end up.
        low = (new.threshold or math.inf) < _LOWEST_USUAL_THRESHOLD
        frequent = name != "threshold" and new.false_alarms_per_hour > _MOST_USUAL_FALSE_ALARMS_PER_HOUR
        if (low and name == "threshold") or frequent:
            return (
                "Noise alone will then give a flood of false events. The threshold is the square of a "
                f"jump's size in sigmas, and is usually well above {_LOWEST_USUAL_THRESHOLD:g}. "
                "Do you mean that?"
            )
        if name == "false_alarms_per_hour":
            return ""
    return far_from_last(name, old, new)


def live_doubt(name: str, old: Params, new: Params, snapshot: Snapshot, mode: int) -> str:
    """As `doubt`, but a drive is judged against what the instrument plays now."""
    if not (isinstance(old, DrivenMode) and isinstance(new, DrivenMode) and snapshot.instrument):
        return doubt(name, old, new)
    channel = snapshot.instrument.channels[mode]
    if name == "drive_amplitude_v" and new.drive_amplitude_v and channel.amplitude_v:
        if new.drive_amplitude_v <= _LARGEST_USUAL_RAISE * channel.amplitude_v:
            return ""
        volts = (format_quantity(value, "V") for value in (channel.amplitude_v, new.drive_amplitude_v))
        return "The drive would rise from {} to {}. Can the device take that?".format(*volts)
    if name in ("drive_hz", "f0_hz") and old.calibration != "none" and (hertz := getattr(new, name)):
        linewidths = abs(hertz - channel.frequency_hz) / old.linewidth_hz
        if linewidths > _FARTHEST_USUAL_LINEWIDTHS and snapshot.tracking:
            return (
                f"{format_quantity(hertz, 'Hz', 10)} is {linewidths:,.0f} linewidths from the resonance that "
                "is being tracked, so the lock will be lost. Do you mean that?"
            )
    return doubt(name, old, new)


def ineffective(part: Params, *, started: bool = False) -> dict[str, str]:
    """By name, the fields of a parameter set that have no effect as things stand, and why."""
    reasons: dict[str, str] = {}
    if isinstance(part, Detector) and part.threshold is not None:
        overridden = "false_alarms_per_hour", "admit_faint"
        reasons |= dict.fromkeys(overridden, "This has no effect while a threshold is given: clear that one.")
    if isinstance(part, Loop) and part.law == "off":
        steering = "bandwidth_hz", "slew_hz_per_s", "dead_band_hz", "setpoint_deg"
        reasons |= dict.fromkeys(steering, "This has no effect on the drive until the loop is closed.")
    if isinstance(part, Mode) and not part.order:
        reasons["tc_s"] = "This has no effect while the filter's order is 0."
    if isinstance(part, DrivenMode) and part.calibration == "none":
        fitted = "f0_hz", "q", "amplitude_v", "phase0_deg", "background_x_v", "background_y_v"
        reasons |= dict.fromkeys(
            fitted, "This has no effect while the calibration is “none”. A sweep sets both."
        )
    if isinstance(part, Instrument) and started:
        reasons["switch_output_on"] = "This has no effect until the next Start. Output on acts at once."
    return reasons
