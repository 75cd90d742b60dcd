"""Live tuning: a form for each part of the settings, which takes effect as it is edited."""

from collections.abc import Collection, Sequence
from typing import Any

from PyQt6.QtWidgets import QTabWidget, QWidget

from akfcore.mode import Mode
from app.engine import Snapshot
from app.gui.common.forms import ParamsForm, align_labels
from app.gui.common.side_panel import ModeChoice
from app.gui.common.widgets import Label, heading, page, scrolled
from app.gui.setup import advice
from app.gui.setup.connection import Connection
from app.gui.setup.tuning import Setting, Tables, Tuning, part_of
from app.quantity import format_quantity
from app.settings import Settings
from drivers.guard import Limits

# A mode's fields for a frequency log, and for a lock-in's signal. `learnt` is the tracker's own record.
_PLL_FIELDS = [name for name in Mode.model_fields if name.startswith("pll_")]
LOG_FIELDS = [*_PLL_FIELDS, "flicker"]
SIGNAL_FIELDS = [name for name in Mode.model_fields if name not in (*_PLL_FIELDS, "learnt")]
_FILTER_FIELDS = [*SIGNAL_FIELDS, "calibration"]
_DRIVE_FIELDS = ["drive_hz", "drive_amplitude_v", "bias_amplitude_v", *Limits.model_fields]
_BIAS_FIELDS = "bias_amplitude_v", "bias_max_v"
_LANDING_FIELDS = [
    "landings_per_s",
    "event_decay_s",
    "shift_min_hz",
    "shift_max_hz",
    "position_min",
    "position_max",
]
RIG_PAGES = "Drive", "Filter", "Detector", "Mass", "Rig"
FILE_PAGES = "File", "Mass"


class SettingsPanel(QTabWidget):
    """Forms are named by their path in the settings, in which "modes" stands for the mode on show."""

    def __init__(self, connection: Connection, tuning: Tuning) -> None:
        super().__init__()
        self._connection, self._tuning = connection, tuning
        self._mode = 0
        self._shown: Settings | None = None
        self._paths: dict[ParamsForm[Any], Tables] = {}
        self.drive = self._form(("modes",), _DRIVE_FIELDS)
        self.loop = self._form(("loop",))
        self.filter = self._form(("modes",), _FILTER_FIELDS)
        self.detector = self._form(("detector",))
        self.instrument = self._form(("instrument",), exclude=["driver"])
        self.landings = self._form(("simulator",), _LANDING_FIELDS)
        self.simulated_mode = self._form(
            ("simulator", "modes"), exclude=["order", "tc_s", "drive_amplitude_v"]
        )
        self.drive_now, self.sensitivity, self.identity = Label(wrap=False), Label(), Label()
        self.drive_now.setMinimumWidth(1)
        self.mode_choices = drive_mode, filter_mode, simulated_mode = [ModeChoice() for _ in range(3)]
        self._simulation = page(
            heading("Simulated landings"),
            self.landings,
            heading("Simulated resonator"),
            simulated_mode,
            self.simulated_mode,
            margin=0,
        )
        pages = {
            "Drive": page(heading("Slow loop, all modes"), self.loop, drive_mode, self.drive_now, self.drive),
            "Filter": page(filter_mode, self.filter),
            "Detector": page(self.detector, heading("At this setting"), self.sensitivity),
            "Rig": page(self.identity, self._form((), ["name"]), self.instrument, self._simulation),
        }
        for title, forms in pages.items():
            align_labels(*forms.findChildren(ParamsForm))
            self.addTab(scrolled(forms), title)

    def add_pages(self, *, file: QWidget, device: QWidget) -> None:
        self.insertTab(0, file, "File")
        self.insertTab(self.count() - 1, device, "Mass")

    def show_pages(self, titles: Sequence[str]) -> None:
        """Offer only these pages, and turn to the first."""
        indices = {self.tabText(index): index for index in range(self.count())}
        for title, index in indices.items():
            self.setTabVisible(index, title in titles)
        self.setCurrentIndex(indices[titles[0]])
        for form in self._paths:
            form.revert()

    def refresh(self, snapshot: Snapshot, mode: int) -> None:
        settings, state = snapshot.settings, snapshot.instrument
        mode = min(mode, len(settings.modes) - 1)
        if mode != self._mode:
            # What was typed for one mode must not go to another.
            for form in self._paths:
                form.revert()
            self._mode, self._shown = mode, None
        if settings is not self._shown:
            self._shown = settings
            for form, path in self._paths.items():
                form.set_value(part_of(settings, path, mode))
            for name in ("shift_min_hz", "shift_max_hz", "position_min", "position_max"):
                self.landings.show_row(name, name.startswith("position") == bool(settings.simulator.species))
            for name in _BIAS_FIELDS:
                self.drive.show_row(name, settings.wiring.mixes_down)
            for choice in self.mode_choices:
                choice.set_count(len(settings.modes))
                choice.setCurrentIndex(mode)
        for form in self._paths:
            form.mark_ineffective(advice.ineffective(form.value, started=snapshot.running))
        self._simulation.setVisible(self._connection.simulated)
        # A reply to *IDN? has no spaces, and would widen the page.
        self.identity.setText(state.identity.replace(",", ", ") if state else "Not connected")
        self.sensitivity.setText(_sensitivity(snapshot))
        if state:
            channel = state.channels[mode]
            frequency = format_quantity(channel.frequency_hz, "Hz", 10)
            self.drive_now.setText(f"Now {frequency} at {format_quantity(channel.amplitude_v, 'V')}")
        else:
            self.drive_now.setText("")

    def _form(
        self, path: Tables, fields: Collection[str] | None = None, exclude: Collection[str] = ()
    ) -> ParamsForm[Any]:
        form: ParamsForm[Any] = ParamsForm(
            part_of(self._connection.snapshot.settings, path, self._mode),
            fields,
            exclude=exclude,
            check=lambda new: advice.check_possible(form.value, new),
            doubt=lambda *change: advice.live_doubt(*change, self._connection.snapshot, self._mode),
        )
        form.edited.connect(lambda name, entry: self._edit(form, name, entry))
        self._paths[form] = path
        return form

    def _edit(self, form: ParamsForm[Any], name: str, entry: object) -> None:
        path = self._paths[form]

        def refused(reason: str) -> None:
            form.set_value(part_of(self._connection.snapshot.settings, path, self._mode))
            form.refuse(name, reason)

        self._tuning.set(Setting(path, name, self._mode), entry, refused)


def _sensitivity(snapshot: Snapshot) -> str:
    if snapshot.threshold is None:
        return "The threshold and the smallest detectable jump are shown once tracking has begun."
    jumps = [format_quantity(jump_hz, "Hz", 2) for jump_hz in snapshot.smallest_jump_hz]
    lines = [f"Smallest jump, mode {number}: {jump}" for number, jump in enumerate(jumps, 1)]
    return "\n".join(
        [
            f"Raw threshold: {snapshot.threshold:.1f}",
            *(lines if len(jumps) > 1 else [f"Smallest jump: {jumps[0]}"]),
        ]
    )
