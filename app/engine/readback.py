"""Keeping the settings true to what the instrument reports."""

import math
from collections.abc import Iterator

from akfcore.mode import MAX_MODES
from app.settings import DrivenMode, Settings
from drivers.lockin import InstrumentState

_COARSE = 1 / 20  # of a linewidth: one step is then 6° of phase
_OUTPUT_OFF = "The output is off, so nothing is tracked. Switch it on (instrument.switch_output_on)."
_UNCALIBRATED = [
    f"Mode {index + 1} is not calibrated, so nothing is tracked. Sweep it and apply the fit."
    for index in range(MAX_MODES)
]
SET_UP_WARNINGS = frozenset([_OUTPUT_OFF, *_UNCALIBRATED])  # no faults: only steps that are still to come


class Readback:
    """Follows the filter, the sample rate, the output and the drive amplitudes."""

    def __init__(self) -> None:
        self.sample_rate_hz = 1.0
        self._seen: object = None
        self._calibrated_at_v: dict[int, float] = {}

    def recalibrated(self, index: int) -> None:
        """A mode's calibration holds for the drive amplitude that is reported next."""
        self._calibrated_at_v.pop(index, None)

    def adopt(self, settings: Settings, state: InstrumentState) -> tuple[Settings, bool]:
        """The corrected settings, and whether the signal has been disturbed since the last call."""
        # The rate of a polled instrument is an estimate, which wavers.
        if self._seen is None or not math.isclose(state.sample_rate_hz, self.sample_rate_hz, rel_tol=0.02):
            self.sample_rate_hz = state.sample_rate_hz
        for index, (mode, channel) in enumerate(zip(settings.modes, state.channels, strict=True)):
            if (mode.order, mode.tc_s) != (channel.order, channel.tc_s):
                settings = settings.with_mode(index, order=channel.order, tc_s=channel.tc_s)
            if state.output_on and channel.amplitude_v > 0:
                ratio = channel.amplitude_v / self._calibrated_at_v.get(index, channel.amplitude_v)
                self._calibrated_at_v[index] = channel.amplitude_v
                if ratio != 1:
                    settings = settings.with_mode(index, **_rescaled(mode, ratio, channel.amplitude_v))
        seen = (
            self.sample_rate_hz,
            state.output_on,
            [(c.order, c.tc_s, c.amplitude_v) for c in state.channels],
        )
        disturbed, self._seen = self._seen not in (None, seen), seen
        return settings, disturbed


def _rescaled(mode: DrivenMode, ratio: float, drive_v: float) -> dict[str, float | None]:
    """A linear resonator's signal follows the drive, and its noise does not."""
    asked_v = mode.drive_amplitude_v
    return {
        "amplitude_v": mode.amplitude_v * ratio,
        "background_x_v": mode.background_x_v * ratio,
        "background_y_v": mode.background_y_v * ratio,
        "s_th_per_hz": mode.s_th_per_hz and mode.s_th_per_hz / ratio**2,
        "readout_noise": mode.readout_noise / ratio,
        # Once the knob has been turned, a later start must not turn it back.
        "drive_amplitude_v": asked_v if asked_v and math.isclose(asked_v, drive_v, rel_tol=0.05) else None,
    }


def rig_warnings(settings: Settings, state: InstrumentState) -> list[str]:
    warnings = list(state.warnings)
    if not state.output_on:
        warnings.append(_OUTPUT_OFF)
    for number, (mode, channel) in enumerate(zip(settings.modes, state.channels, strict=True), 1):
        low_hz, high_hz = mode.range_hz
        if mode.calibration == "none":
            warnings.append(_UNCALIBRATED[number - 1])
        elif channel.frequency_step_hz > _COARSE * mode.linewidth_hz:
            warnings.append(
                f"The oscillator's steps of {channel.frequency_step_hz:g} Hz are coarse against the "
                f"linewidth of mode {number}, {mode.linewidth_hz:.3g} Hz. The drive cannot be centred, "
                "so an error in Q goes into the shifts."
            )
        if not low_hz <= channel.frequency_hz <= high_hz:
            warnings.append(f"The drive frequency of mode {number} is outside its limits on the instrument.")
        if mode.amplitude_max_v is not None and channel.amplitude_v > mode.amplitude_max_v:
            warnings.append(
                f"The drive amplitude of mode {number} is above its limit on the instrument: lower it."
            )
    return warnings


def surprises(asked: Settings, adopted: Settings, *, simulated: bool) -> Iterator[str]:
    """Where the instrument that was found is not what the settings led the user to expect."""
    for index, (was, now) in enumerate(zip(asked.modes, adopted.modes, strict=True)):
        if was.order and (was.order != now.order or not math.isclose(was.tc_s, now.tc_s, rel_tol=0.02)):
            yield (
                f"Mode {index + 1} uses the instrument's filter, of order {now.order} and {now.tc_s:.3g} s. "
                "To write the one in the settings, set instrument.write_filter."
            )
        true_hz = asked.simulator.modes[index].f0_hz if simulated else was.f0_hz
        if was.calibration != "none" and not math.isclose(was.f0_hz, true_hz, rel_tol=0.01):
            yield (
                f"This is the simulator, whose mode {index + 1} is at {true_hz:.10g} Hz. "
                "Name your lock-in in instrument.driver, or describe the device in [[simulator.modes]]."
            )
