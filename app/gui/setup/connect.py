"""The dialog that chooses a rig. It only edits settings: the engine connects, on its own thread."""

from typing import Any

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QGroupBox,
    QHBoxLayout,
    QPlainTextEdit,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from akfcore.errors import InputError
from akfcore.mode import MAX_MODES
from akfcore.params import Params
from app.gui.common.forms import ParamsForm, align_labels
from app.gui.common.widgets import Label, row
from app.gui.common.wording import in_window_words
from app.gui.setup.diagram import WiringDiagram
from app.gui.setup.pages import AddressPage, GeneratorPages, ModePage, choice, fill, labelled
from app.played import planned
from app.quantity import format_quantity
from app.settings import (
    DEMO_PRESET,
    UNKNOWN_MODE,
    DrivenMode,
    Instrument,
    Settings,
    load_preset,
    preset_names,
)
from drivers.registry import DRIVERS, DriverName
from drivers.wiring import NAMES

_HARDWARE_NOTE = (
    "Connecting changes nothing on the instruments, and what is listed here is written only on Start. "
    "The drivers were tested against emulators only, so try them first with the device unplugged."
)


class ConnectDialog(QDialog):
    """After it is accepted, `settings` describe the chosen rig. Its pages follow from `drivers.registry`."""

    def __init__(self, settings: Settings, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setWindowTitle("Connect")
        self.settings = self._given = settings
        real = settings.instrument.driver != "simulator"
        self._modes = settings.modes if real else (UNKNOWN_MODE,)
        self.driver = choice(
            {name: entry.label for name, entry in DRIVERS.items()}, settings.instrument.driver
        )
        self.addresses: dict[str, AddressPage[Params]] = {
            name: AddressPage(getattr(settings, name), entry.address)
            for name, entry in DRIVERS.items()
            if entry.address
        }
        self.generators = GeneratorPages(settings.generators)
        self.diagram = WiringDiagram()
        self.plan = QPlainTextEdit()
        self.plan.setReadOnly(True)
        self.plan.setTabChangesFocus(True)
        self._note = Label(tone="muted")
        self.error = Label(tone="danger")
        self.buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.buttons.addButton("Connect", QDialogButtonBox.ButtonRole.AcceptRole)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        self._build_presets(keep_given=not real)
        self._build_wiring(settings if real else Settings())
        self._build_modes()
        self._lay_out()

        self.driver.currentIndexChanged.connect(self._driver_chosen)
        self.kind.currentIndexChanged.connect(self._kind_chosen)
        for changed in (self.preset.currentIndexChanged, self.mode_count.currentIndexChanged):
            changed.connect(self._refresh)
        for form in (self.wiring, *(form for page in self.pages for form in page.forms())):
            form.changed.connect(self._refresh)
        self._driver_chosen()

    def show_error(self, text: str) -> None:
        """Say why the last attempt failed."""
        self.error.say(in_window_words(text))

    def accept(self) -> None:
        for form in self._forms_in_use():
            # A refusal points at its field, which must be in view for that.
            shown = [(tabs, tabs.currentIndex()) for tabs in (self._tabs, self.generators.tabs)]
            for tabs, _ in shown:
                for index in range(tabs.count()):
                    if (tab := tabs.widget(index)) and tab.isAncestorOf(form):
                        tabs.setCurrentIndex(index)
            if not form.commit():
                return
            for tabs, index in shown:
                tabs.setCurrentIndex(index)
        try:
            self.settings = self._chosen()
        except InputError as error:
            self.show_error(str(error))
        else:
            super().accept()

    @property
    def _driver(self) -> DriverName:
        name: DriverName = self.driver.currentData()
        return name

    def _build_presets(self, keep_given: bool) -> None:
        self._simulations = {name: load_preset(name) for name in preset_names()}
        names = {name: preset.name or name for name, preset in self._simulations.items()}
        if keep_given and self._given.modes != (UNKNOWN_MODE,):
            self._simulations[""], names[""] = self._given, "The present settings"
        self.preset = choice(names, "" if "" in names else DEMO_PRESET)

    def _build_wiring(self, settings: Settings) -> None:
        self.kind = choice(NAMES, settings.wiring.kind)
        self.wiring = ParamsForm(settings.wiring, exclude=["kind"])
        self.wiring.editors["bias_offsets_hz"].setProperty(
            "placeholderText", "such as -100 kHz, for each mode"
        )
        self.set_up = ParamsForm(settings.instrument, ["write_wiring"])

    def _build_modes(self) -> None:
        self.mode_count = choice({count: str(count) for count in range(1, MAX_MODES + 1)}, len(self._modes))
        self.pages = []
        self._tabs = QTabWidget()
        for index, mode in enumerate([*self._modes, *[UNKNOWN_MODE] * MAX_MODES][:MAX_MODES]):
            channels = {
                str(name): [*getattr(self._given, name).channels, *[entry.channel()] * MAX_MODES][index]
                for name, entry in DRIVERS.items()
                if entry.channel
            }
            self.pages.append(ModePage(mode, channels))
            self._tabs.addTab(self.pages[-1], f"Mode {index + 1}")

    def _lay_out(self) -> None:
        self._preset_row, self._kind_row = labelled("Preset", self.preset), labelled("Wiring", self.kind)
        self._count_row = labelled("Number of modes", self.mode_count)
        rows = (
            labelled("Instrument", self.driver),
            self._preset_row,
            self._kind_row,
            self.wiring,
            self.set_up,
        )
        align_labels(*rows)
        self._address_box = _box("Lock-in", *self.addresses.values())
        self._generators_box = _box("Generators", self.generators)
        self._modes_box = _box("Modes and limits", self._count_row, self._tabs)
        boxes = QHBoxLayout()
        for box in (self._address_box, self._generators_box, self._modes_box):
            boxes.addWidget(box)
        column = QVBoxLayout(self)
        column.addLayout(row(_box("Rig", *rows), self.diagram))
        column.addLayout(boxes)
        column.addWidget(_box("What will be played", self.plan, self._note), 1)
        column.addWidget(self.error)
        column.addWidget(self.buttons)

    def _driver_chosen(self) -> None:
        if self._driver != "simulator":
            fill(
                self.kind,
                {kind: NAMES[kind] for kind in DRIVERS[self._driver].wirings},
                self.kind.currentData(),
            )
        # Another rig's drive must never reach this one.
        own = self._modes if self._driver == self._given.instrument.driver else ()
        for page, mode in zip(self.pages, [*own, *[UNKNOWN_MODE] * MAX_MODES], strict=False):
            page.take_drive(mode)
        self._kind_chosen()

    def _kind_chosen(self) -> None:
        self.wiring.set_value(self.wiring.value.as_kind(self.kind.currentData()))
        self.wiring.revert()
        self._refresh()

    def _refresh(self) -> None:
        driver, wiring = self._driver, self.wiring.value
        real = driver != "simulator"
        self._preset_row.setVisible(not real)
        for part in (self._kind_row, self.wiring, self.set_up, self._address_box, self._modes_box):
            part.setVisible(real)
        self.wiring.show_row("half_drive", wiring.kind not in ("direct", "half"))
        self.wiring.show_row("bias_offsets_hz", wiring.may_have_a_bias)
        self._generators_box.setVisible(real and wiring.kind == "generators")
        for name, address in self.addresses.items():
            address.setVisible(name == driver)
        self._count_row.setVisible(DRIVERS[driver].most_modes > 1)
        for index, page in enumerate(self.pages):
            self._tabs.setTabVisible(index, index < len(self._pages_in_use()))
            page.show_for(driver, wiring)
        simulation = self._simulations[self.preset.currentData()]
        self.diagram.show_wiring(wiring if real else simulation.wiring)
        self._note.setText(_HARDWARE_NOTE if real else _describe(simulation))
        self.plan.setPlainText(
            self._plan() if real else "\n".join(planned(simulation.wiring, simulation.modes))
        )
        # No taller than its modes need, so that Connect stays in view on a laptop's screen.
        modes = len(self._pages_in_use()) if real else len(simulation.modes)
        self.plan.setFixedHeight((modes + 2) * self.fontMetrics().height())
        self.show_error("")
        # The boxes that were hidden give their room back only once their layouts have heard of it.
        QTimer.singleShot(0, self._fit)

    def _fit(self) -> None:
        self.setMinimumWidth(max(66 * self.fontMetrics().height(), self.minimumSizeHint().width()))
        self.resize(self.width(), self.heightForWidth(self.width()))

    def _plan(self) -> str:
        try:
            self.wiring.value.check_modes(len(self._pages_in_use()))
            return "\n".join(planned(self.wiring.value, self._chosen_modes(self._base())))
        except InputError as error:
            return in_window_words(str(error))

    def _pages_in_use(self) -> list[ModePage]:
        return self.pages[: min(self.mode_count.currentData(), DRIVERS[self._driver].most_modes)]

    def _addresses_in_use(self) -> list[AddressPage[Any]]:
        generators = self.generators.pages if self.wiring.value.kind == "generators" else []
        return [self.addresses[self._driver], *generators]

    def _forms_in_use(self) -> list[ParamsForm[Any]]:
        if self._driver == "simulator":
            return []
        modes = [form for page in self._pages_in_use() for form in page.forms(self._driver)]
        return [self.wiring, *(address.form for address in self._addresses_in_use()), *modes]

    def _base(self) -> Settings:
        """Another rig's calibration and closed loop must never reach this one."""
        given = self._given
        if self._driver != given.instrument.driver:
            return Settings(instrument=Instrument(driver=self._driver))
        if self.wiring.value == given.wiring:
            return given
        modes = [mode.replace(calibration="none") for mode in given.modes]
        return given.replace(modes=modes).with_loop(law="off")

    def _chosen_modes(self, base: Settings) -> list[DrivenMode]:
        known = zip([*base.modes, *[UNKNOWN_MODE] * MAX_MODES], self._pages_in_use(), strict=False)
        return [page.applied_to(mode, self.wiring.value) for mode, page in known]

    def _chosen(self) -> Settings:
        driver, wiring = self._driver, self.wiring.value
        tables = {name: address.value for name, address in self.addresses.items()}
        if driver == "simulator":
            return self._simulations[self.preset.currentData()].replace(**tables)
        lockin, *generators = self._addresses_in_use()
        for address in (lockin, *generators):
            address.check()
        if DRIVERS[driver].channel:
            channels = [page.channels[driver].value for page in self._pages_in_use()]
            tables[driver] = tables[driver].replace(channels=channels)
        base = self._base()
        return base.replace(
            **tables,
            instrument=base.instrument.replace(write_wiring=self.set_up.value.write_wiring),
            wiring=wiring,
            generators=[address.value for address in generators],
            modes=self._chosen_modes(base),
        )


def _describe(settings: Settings) -> str:
    simulation = settings.simulator
    modes = " and ".join(
        f"{format_quantity(mode.f0_hz, 'Hz')} with Q {mode.q:g}" for mode in simulation.modes
    )
    rate = format_quantity(simulation.sample_rate_hz, "Sa/s")
    return f"{modes}, sampled at {rate}. Landings: {simulation.landings_per_s:g} a second."


def _box(title: str, *widgets: QWidget) -> QGroupBox:
    box = QGroupBox(title)
    column = QVBoxLayout(box)
    for widget in widgets:
        column.addWidget(widget)
    column.addStretch()
    return box
