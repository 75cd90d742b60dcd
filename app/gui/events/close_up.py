"""One event close up: the jump, and the band narrowing after it."""

from dataclasses import replace

import numpy as np
from PyQt6.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from akfcore.mass import Particle
from akfcore.results import Event
from app.engine import History, Trace
from app.gui.common.picture import Curve, Lane, Picture, Range, extent
from app.gui.common.strip_chart import StripChart
from app.gui.common.widgets import Label, action, action_button, row
from app.gui.events.table import EventTable
from app.gui.events.table_model import mass_text
from app.gui.trace.lanes import frequency_curves
from app.quantity import format_measured

_FEWEST_POINTS = 16
_NARROWEST = 1e-3  # of the whole close-up


class CloseUp(QWidget):
    def __init__(self, table: EventTable) -> None:
        super().__init__()
        self._drawn: object = None
        self._event_id: int | None = None
        self._whole_s: Range = (0.0, 1.0)
        self.caption = Label(wrap=False)
        self.caption.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.remark = Label(tone="muted")
        self.remark.hide()
        self.chart = StripChart()
        self.chart.zoomed.connect(self._show_range)
        self.chart.dragged.connect(self._show_range)
        self.chart.view_reset.connect(lambda: self._show_range(*self._whole_s))
        self._latest = action_button(
            action(self, "Latest", table.latest.trigger, tip="Follow the latest event (Esc)")
        )
        table.previous.setIconText("‹")
        table.next.setIconText("›")
        top = row(
            self.caption, self._latest, action_button(table.previous), action_button(table.next), margin=3
        )
        top.setStretchFactor(self.caption, 1)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addLayout(top)
        column.addWidget(self.chart, 1)
        column.addWidget(self.remark)

    def draw(self, history: History, particle: Particle | None, mode: int, *, pinned: bool) -> None:
        """`pinned` says that the user's choice is keeping later events off the plot."""
        self._latest.setVisible(pinned)
        if particle is None:
            if self._event_id is not None or not self.caption.text():
                self.caption.setText("No event yet")
                self.remark.say("")
                self.chart.show_picture(Picture())
                self._drawn = self._event_id = None
            return
        event = particle.event
        shift = format_measured(event.shift_hz[mode], event.sigma_hz[mode], "Hz")
        self.caption.setText(f"#{event.id}  {shift}  {mass_text(particle)}")
        if not self.isVisible():
            return
        trace = history.close_up(event)
        state = particle.key, event, mode, trace.time_s.size, trace.time_s[-1:].tolist()
        if state == self._drawn:
            return
        self._drawn = state
        self.remark.say(
            "The samples round this event are no longer in memory." * (trace.time_s.size < _FEWEST_POINTS)
        )
        zoomed = event.id == self._event_id and self.chart.picture.range_s != self._whole_s
        self._event_id = event.id
        first_s, last_s = extent(trace.time_s - event.time_s)
        self._whole_s = (first_s, last_s) if first_s < last_s else (-1.0, 1.0)
        range_s = self.chart.picture.range_s if zoomed else self._whole_s
        self.chart.show_picture(Picture(range_s, [_lane(trace, event, mode)], (), "Time from the onset"))

    def _show_range(self, start_s: float, end_s: float) -> None:
        first_s, last_s = self._whole_s
        span_s = min(max(end_s - start_s, _NARROWEST * (last_s - first_s)), last_s - first_s)
        start_s = min(max(start_s, first_s), last_s - span_s)
        range_s = self._whole_s if span_s == last_s - first_s else (start_s, start_s + span_s)
        self.chart.show_picture(replace(self.chart.picture, range_s=range_s))


def _lane(trace: Trace, event: Event, mode: int) -> Lane:
    """The event's size is a dashed line. The drive can be many jumps away, and would set the scale."""
    before_hz, (low_hz, high_hz) = event.before_hz[mode], extent(trace.reading_hz[mode])
    if trace.time_s.size and not abs(before_hz - low_hz) <= 2 * (high_hz - low_hz):
        before_hz = trace.estimate_hz[mode, 0]  # a log of offsets does not count from zero
    curves = frequency_curves(trace, mode, event.time_s, before_hz, 1.0)
    curves = [replace(curve, name="") for curve in curves if curve.name != "Drive"]
    ends_s, shift_hz = np.array(extent(trace.time_s - event.time_s)), event.shift_hz[mode]
    if trace.time_s.size:
        curves.append(Curve("", "text", ends_s, np.full(2, shift_hz), (shift_hz, shift_hz), "dashed"))
    return Lane("Shift", "Hz", curves)
