"""The spectrum with its controls. The window holds the particles and their exclusion, and hands them in."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import (
    QHBoxLayout,
    QMenu,
    QPushButton,
    QStackedWidget,
    QTabBar,
    QVBoxLayout,
    QWidget,
    QWidgetAction,
)

from akfcore.errors import InputError
from akfcore.mass import Device, Particle, Peak, Segment, Selection, Spectrum, format_mass
from akfcore.mass.particle import Key
from akfcore.mass.peaks import FEWEST_IN_A_PEAK
from akfcore.mass.units import parse_mass_range
from akfcore.results import Event
from app.analysis import Options
from app.devices import load_if_possible
from app.export import Display, write_events, write_masses, write_peaks, write_spectrum
from app.figures import save_figure
from app.gui.common.widgets import Label, keep_place, menu_button, row, save_as
from app.gui.common.wording import in_window_words
from app.gui.spectrum.calibration import CalibrationDialog
from app.gui.spectrum.filters import Filters
from app.gui.spectrum.fingerprint import FingerprintDialog
from app.gui.spectrum.fitting import PeakFitter
from app.gui.spectrum.menus import OptionsMenu
from app.gui.spectrum.plots import PeakTable, SpectrumPlot
from app.gui.spectrum.positions import MOST_POINTS, LandingMap, PositionPlot
from app.gui.spectrum.shifts import ShiftsPage
from app.mass_figures import position_figure, shifts_figure, spectrum_figure
from app.runs import Run, Span, for_calibration

SPECTRUM, POSITION, PEAKS, SHIFTS = range(4)
_CSV = "CSV table (*.csv)"
_IMAGES = "PNG image (*.png);;SVG drawing (*.svg);;PDF document (*.pdf)"
_PARTICLES_PER_MS_OF_REST = 10
_ZOOM_REST_MS = 100


class SpectrumView(QWidget):
    """Draws only the page in view, and nothing while it is hidden. Its signals follow only the user."""

    picked = pyqtSignal(object)
    exclusion_requested = pyqtSignal(object, bool)
    device_calibrated = pyqtSignal(object)
    selection_changed = pyqtSignal(object)
    state_changed = pyqtSignal(object)
    zoomed = pyqtSignal(object)

    def __init__(self) -> None:
        super().__init__()
        self._particles: Sequence[Particle] = ()
        self._spans_s: Mapping[str, Sequence[Span]] = {}
        self._segments: Sequence[Segment] = ()
        self._excluded: frozenset[Key] = frozenset()
        self._device = Device()
        self._chosen: Peak | Key | None = None
        self._spectra: tuple[Spectrum, Spectrum | None, list[str]] | None = None
        self._drawn_zoom: object = None
        self._saved_range: object = None

        self.spectrum_plot, self.peak_table, self.shifts = SpectrumPlot(), PeakTable(), ShiftsPage()
        self.position_plot, self.landing_map = PositionPlot(), LandingMap()
        self.plots = [self.spectrum_plot, self.position_plot, self.landing_map, self.shifts.plot]
        self.tabs, self._pages = QTabBar(), QStackedWidget()
        self.filters, self.options, self.fitter = Filters(), OptionsMenu(self), PeakFitter(self)
        self.status, self.warning = Label(tone="muted"), Label(tone="warning")
        self.action_button = keep_place(QPushButton())
        self._later = QTimer(self)
        self._later.setSingleShot(True)
        self._lay_out()
        self._offer_pages(weighs=False)
        self.options.offer((), Selection())

        for page in (self.position_plot, self.landing_map, self.shifts):
            page.picked.connect(self.select)
            page.picked.connect(self.picked)
        self.spectrum_plot.peak_picked.connect(self._choose)
        self.peak_table.peak_picked.connect(self._choose)
        self.spectrum_plot.plotItem.vb.sigStateChanged.connect(self._follow_zoom)
        self.spectrum_plot.zoomed.connect(self.zoomed)
        self.tabs.currentChanged.connect(self._draw)
        self.filters.changed.connect(self._edit_selection)
        self.options.segment_chosen.connect(self._show_segment)
        self.options.changed.connect(self._edit_state)
        self.fitter.fitted.connect(self._annotate)
        self.action_button.clicked.connect(self._act)
        self._later.timeout.connect(self._draw)

    def set_particles(self, particles: Sequence[Particle], excluded: Collection[Key] = ()) -> None:
        """Every event in order of time, and the keys of those that the user has excluded."""
        # Peaks may lag a run that grows, but must not outlive the masses that they were fitted to.
        grown = self._particles[:1] == list(particles[:1]) and len(particles) >= len(self._particles)
        edited = self._excluded != frozenset(excluded) or not (grown or len(self._particles) == 1)
        self._particles, self._excluded, self._spectra = list(particles), frozenset(excluded), None
        if edited:
            self._renew()
        else:
            # More particles take longer to draw and change less, so they are drawn less often.
            self._draw_within(len(particles) // _PARTICLES_PER_MS_OF_REST)
            self._feed_dialogs()

    def set_spans(self, spans_s: Mapping[str, Sequence[Span]]) -> None:
        """The stretches of time that were tracked in each file, from which exposures follow."""
        self._spans_s = spans_s
        if self.options.overlay.name or self.options.blank.name:
            self._spectra = None
            self._draw_within(0)

    def set_segments(self, segments: Sequence[Segment]) -> None:
        if tuple(segments) != self._segments:
            self._segments = tuple(segments)
            self._renew()

    def set_selection(self, selection: Selection) -> None:
        """Its exclusions are not used: they come with the particles."""
        if selection.replace(excluded=()) != self.filters.selection:
            self.filters.set_selection(selection.replace(excluded=()))
            self._renew()

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take back what `state_changed` carried: the unit, the histogram, the overlay and the blank.

        It may also have the `mass_range` that `zoomed` carried.
        """
        if state.get("mass_range") != self._saved_range:
            self._saved_range = state.get("mass_range")
            with suppress(InputError):  # the file has been edited, and the axis follows the masses instead
                self.spectrum_plot.zoom_to(
                    parse_mass_range(str(self._saved_range)) if self._saved_range else None
                )
        before = self.options.state
        self.options.set_state(state)
        if self.options.state != before:
            self._renew()

    def set_reading_options(self, options: Options) -> None:
        """How another file is analysed for a comparison, where it does not say so itself."""
        self.options.overlay.set_options(options)
        self.options.blank.set_options(options)

    def set_device(self, device: Device) -> None:
        if device != self._device:
            if device.can_weigh != self._device.can_weigh:
                self._offer_pages(device.can_weigh)
            self._device = device
            self._renew()
            # Its result would be for the device as it was.
            for dialog in self.findChildren(CalibrationDialog):
                dialog.close()

    def select(self, key: Key | None) -> None:
        if key is not None or not isinstance(self._chosen, Peak):
            self._choose(key)

    @property
    def selection(self) -> Selection:
        ids = {key for key in self._excluded if isinstance(key, int)}
        return self.filters.selection.replace(excluded=ids, excluded_in=self._excluded - ids)

    @property
    def busy(self) -> bool:
        """Whether a file is still being read for a comparison."""
        return self.options.overlay.task.busy or self.options.blank.task.busy

    @property
    def comparison_warnings(self) -> list[str]:
        return self._compare()[2]

    @property
    def spectrum(self) -> Spectrum:
        return self._compare()[0]

    @property
    def display(self) -> Display:
        state = self.options.state
        return Display(state["mass_unit"], state["histogram"], self.spectrum_plot.zoom_da, self._compare()[1])

    def export_events(self) -> None:
        write = partial(write_events, particles=self._particles, selection=self.selection)
        save_as(self, "Export the events", "events.csv", _CSV, write)

    def export_spectrum(self) -> None:
        self._export("spectrum", write_spectrum)

    def export_peaks(self) -> None:
        self._export("peaks", write_peaks)

    def export_masses(self) -> None:
        self._export("masses", write_masses)

    def export_figure(self) -> None:
        """A figure for print, of the plot in view, with every particle."""
        if self.tabs.currentIndex() == SHIFTS:
            name, draw = "shifts", partial(shifts_figure, self._events(), self.shifts.modes)
        elif self.tabs.currentIndex() == POSITION:
            name, draw = "positions", partial(position_figure, self.spectrum, self.display)
        else:
            name, draw = "spectrum", partial(spectrum_figure, self.spectrum, self.display)
        save_as(self, "Export the figure", f"{name}.png", _IMAGES, lambda path: save_figure(path, draw()))

    def calibrate(self) -> CalibrationDialog:
        """On the peak that was clicked, if there is one."""
        events, selection = for_calibration(self._particles, self.selection)
        peak = self._chosen if isinstance(self._chosen, Peak) else None
        dialog = CalibrationDialog(events, self._device, selection, peak, self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.calibrated.connect(self.device_calibrated)
        dialog.show()
        return dialog

    def learn_fingerprint(self) -> FingerprintDialog:
        dialog = FingerprintDialog(self._events(), self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.learnt.connect(self._use_fingerprint)
        dialog.show()
        return dialog

    def showEvent(self, event: QShowEvent | None) -> None:
        self._draw()

    def _export(self, name: str, writer: Callable[[Path, Spectrum, Display], None]) -> None:
        spectrum, display = self.spectrum, self.display
        save_as(self, f"Export the {name}", f"{name}.csv", _CSV, lambda path: writer(path, spectrum, display))

    def _use_fingerprint(self, path: Path) -> None:
        self.device_calibrated.emit(load_if_possible(self._device.replace(fingerprint=path)))

    def _events(self) -> list[Event]:
        return [particle.event for particle in self._covered()]

    def _covered(self) -> list[Particle]:
        return list(filter(self.selection.covers, self._particles))

    def _compare(self) -> tuple[Spectrum, Spectrum | None, list[str]]:
        """The spectrum less any blank, the overlay, and any warning about them."""
        if self._spectra is None:
            run, selection = Run(self._particles, self._spans_s), self.selection
            name = next((one.name for one in self._segments if selection == selection.during(one)), "")
            spectrum, overlay, problems = run.spectrum(selection, name), None, []
            try:
                if blank := self.options.blank.spectrum(run, self._device, selection):
                    spectrum = spectrum.minus(blank)
                if other := self.options.overlay.spectrum(run, self._device, selection):
                    spectrum.scale_of(other)
                    overlay = other
            except InputError as error:
                problems = [f"No comparison is made. {error}"]
            self._spectra = (
                spectrum,
                overlay,
                [*problems, *self.options.blank.warnings, *self.options.overlay.warnings],
            )
        return self._spectra

    def _edit_selection(self) -> None:
        self._renew()
        self.selection_changed.emit(self.filters.selection)

    def _show_segment(self, segment: Segment | None) -> None:
        self.filters.set_selection(self.filters.selection.during(segment))
        self._edit_selection()

    def _edit_state(self) -> None:
        self._renew()
        self.state_changed.emit(self.options.state)

    def _renew(self) -> None:
        """After any change but the arrival of new events."""
        self._spectra = None
        self._chosen = None if isinstance(self._chosen, Peak) else self._chosen
        self.fitter.forget()
        self.options.offer(self._segments, self.filters.selection)
        self._feed_dialogs()
        self._draw()

    def _feed_dialogs(self) -> None:
        for dialog in self.findChildren(FingerprintDialog):
            dialog.set_events(self._events())

    def _offer_pages(self, weighs: bool) -> None:
        for index in (SPECTRUM, POSITION, PEAKS):
            self.tabs.setTabEnabled(index, weighs)
        self.tabs.setCurrentIndex(SPECTRUM if weighs else SHIFTS)

    def _choose(self, chosen: Peak | Key | None) -> None:
        if chosen != self._chosen:
            self._chosen = chosen
            self._annotate()

    def _draw_within(self, delay_ms: int) -> None:
        if not 0 <= self._later.remainingTime() <= delay_ms:
            self._later.start(delay_ms)

    def _draw(self) -> None:
        if not self.isVisible():
            return
        spectrum, display, tab = self.spectrum, self.display, self.tabs.currentIndex()
        landings = self.landing_map if self._device.dimensions == 2 else self.position_plot
        self._pages.setCurrentWidget((self.spectrum_plot, landings, self.peak_table, self.shifts)[tab])
        if tab == SPECTRUM:
            self.spectrum_plot.draw(spectrum, display)
            self._drawn_zoom = display.range_da
        elif tab == POSITION:
            landings.draw(self._particles, self.selection, spectrum, display.unit or spectrum.unit)
        elif tab == SHIFTS:
            self.shifts.draw(self._covered())
        if self._device != Device():
            self.fitter.follow(spectrum, self._particles, self._device)
        self._annotate()

    def _annotate(self) -> None:
        """What depends on the peaks, or on what the user has clicked."""
        if not self.isVisible():
            return
        chosen, page = self._chosen, self._pages.currentWidget()
        spectrum, peak = self.spectrum, chosen if isinstance(chosen, Peak) else None
        unit, particle = self.display.unit or spectrum.unit, self._chosen_particle()
        if page is self.spectrum_plot:
            self.spectrum_plot.label_peaks(self.fitter.peaks)
            self.spectrum_plot.mark(peak.centre_da if peak else particle.mass_da if particle else None)
        elif page is self.peak_table:
            self.peak_table.draw(self.fitter.peaks, spectrum.label, unit)
        elif isinstance(page, PositionPlot | LandingMap):
            page.mark(particle, unit)
        self.status.setText(self._status())
        incomplete = (
            self._device.obstacle(1) if self._device != Device() and not self._device.can_weigh else None
        )
        warnings = [incomplete] if incomplete else [*self.comparison_warnings, *self.fitter.warnings]
        self.warning.say(in_window_words(" ".join(warnings).strip()))
        self.action_button.setVisible(bool(particle or (peak and not self._device.fingerprint)))
        if peak:
            self.action_button.setText(f"Calibrate on {format_mass(peak.centre_da, unit=unit)}…")
        elif particle:
            self.action_button.setText(
                f"{'Include' if chosen in self._excluded else 'Exclude'} event {particle.event.id}"
            )

    def _status(self) -> str:
        tab, spectrum, count = self.tabs.currentIndex(), self.spectrum, len(self._particles)
        if tab == SHIFTS:
            parts = [f"{len(self._events())} of {count} events."]
        else:
            parts = [spectrum.describe(self.display.range_da if tab == SPECTRUM else None)]
        if spectrum.name:
            parts.insert(0, f"{spectrum.name}:")
        if count > MOST_POINTS and (tab == POSITION or (tab == SHIFTS and self.shifts.modes[1] is not None)):
            parts.append(f"The latest {MOST_POINTS} are drawn.")
        if tab == POSITION and self._device.fingerprint:
            parts.append("A fingerprint gives no positions.")
        if tab == PEAKS and self.fitter.up_to_date and not self.fitter.peaks:
            parts.append(f"A peak needs {FEWEST_IN_A_PEAK} particles of like mass.")
        if self._device == Device():
            parts.append("For masses, describe the device on the Mass tab.")
        return " ".join(parts)

    def _chosen_particle(self) -> Particle | None:
        if self._chosen is None or isinstance(self._chosen, Peak):
            return None
        return next((one for one in reversed(self._particles) if one.key == self._chosen), None)

    def _act(self) -> None:
        if isinstance(self._chosen, Peak):
            self.calibrate()
        else:
            self.exclusion_requested.emit(self._chosen, self._chosen not in self._excluded)

    def _follow_zoom(self) -> None:
        """The density is worked out again for the range in view."""
        if self.spectrum_plot.zoom_da != self._drawn_zoom:
            self._draw_within(_ZOOM_REST_MS)

    def _lay_out(self) -> None:
        self.tabs.setDrawBase(False)
        for name in ("Spectrum", "Position", "Peaks", "Shifts"):
            self.tabs.addTab(name)
        for page in (self.shifts, self.spectrum_plot, self.position_plot, self.landing_map, self.peak_table):
            self._pages.addWidget(page)
        filters = QMenu("Filter", self)
        holder = QWidgetAction(filters)
        holder.setDefaultWidget(self.filters)
        filters.addAction(holder)
        self.options.insertAction(self.options.part.menuAction(), filters.menuAction())
        self.options.addAction("Calibrate on a known species…", self.calibrate)
        self.options.addAction("Learn a fingerprint…", self.learn_fingerprint)
        self.options.addSeparator()
        self.options.addAction("Export the events as CSV…", self.export_events)
        self.options.addAction("Export the spectrum as CSV…", self.export_spectrum)
        self.options.addAction("Export the peaks as CSV…", self.export_peaks)
        self.options.addAction("Export the masses for mass-photometry tools…", self.export_masses)
        self.options.addAction("Export the figure…", self.export_figure)

        bottom = QHBoxLayout()
        bottom.addWidget(self.status, 1)
        bottom.addWidget(self.action_button, 0, Qt.AlignmentFlag.AlignBottom)
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(3)
        column.addLayout(row(self.tabs, None, menu_button("Options", self.options)))
        column.addWidget(self._pages, 1)
        for menu in (self.options.overlay, self.options.blank):
            # No control is below the plot but the button in the corner, so this bar need not keep its place.
            policy = menu.task.sizePolicy()
            policy.setRetainSizeWhenHidden(False)
            menu.task.setSizePolicy(policy)
            column.addWidget(menu.task)
        column.addWidget(self.warning)
        column.addLayout(bottom)
