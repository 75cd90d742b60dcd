"""Drawing a `Picture` with a QPainter.

A pyqtgraph plot spends over a millisecond a frame on its axes and its scene before it draws a point, and the
trace has up to eight lanes that move with every frame. So these are painted directly.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import QFontMetrics, QPainter

from app.gui.common.paths import Floats, band_outlines, coarse_band, line_pieces
from app.gui.common.picture import Axis, Curve, Mark, Picture, Range
from app.gui.common.theme import Role, theme

_Align = Qt.AlignmentFlag
_PAD = 6  # pixels
_EVENT_TICK = 9  # pixels
_BAND_COLUMN = 4  # pixels
_FARTHEST = 1e5  # pixels: Qt is slow to clip a line whose end lies farther out
_GRID_ALPHA, _BAND_ALPHA, _STRETCH_ALPHA = 0.14, 0.35, 0.09


@dataclass(frozen=True)
class Layout:
    """Where each part of a picture lies. `legend` has the colour and the place of each name."""

    time: Axis
    lanes: Sequence[Axis]
    legend: dict[str, tuple[Role, QRectF]]

    @property
    def area(self) -> QRectF:
        """The rectangle round all the lanes."""
        (left, right), top, bottom = self.time.pixels, self.lanes[0].pixels[1], self.lanes[-1].pixels[0]
        return QRectF(left, top, right - left, bottom - top)


def lay_out(picture: Picture, ranges: Sequence[Range], room: QRectF, font: QFontMetrics) -> Layout:
    line = font.height()
    left, right = line + 2 * _PAD + font.horizontalAdvance("-000.00"), room.width() - 2 * _PAD
    legend: dict[str, tuple[Role, QRectF]] = {}
    start = float(left)
    for curve in (curve for lane in picture.lanes for curve in lane.curves):
        if curve.name and curve.name not in legend:
            width = 2 * line + font.horizontalAdvance(curve.name)
            legend[curve.name] = curve.role, QRectF(start, 0, width, line + _PAD)
            start += width
    top = float(line + _PAD if legend else _PAD)
    spare = max(room.height() - top - 2 * line - _PAD * len(picture.lanes), 2.0 * len(picture.lanes))
    lanes = []
    for lane, values in zip(picture.lanes, ranges, strict=True):
        bottom = top + spare * lane.height / sum(other.height for other in picture.lanes)
        lanes.append(Axis(lane.label, lane.unit, values, (bottom, top)))
        top = bottom + _PAD
    return Layout(Axis(picture.time_label, "s", picture.range_s, (left, max(right, left + 1))), lanes, legend)


def paint(painter: QPainter, picture: Picture, layout: Layout, hidden: Collection[str]) -> None:
    time, area, line = layout.time, layout.area, painter.fontMetrics().height()
    digits = len(f"{max(map(abs, time.values)) / time.per_pixel:.0f}")
    time_ticks = time.ticks(painter.fontMetrics().horizontalAdvance("0" * max(digits + 1, 7)))
    if len(time_ticks) < 2:  # a narrow chart needs two all the same, to give its scale
        finer = time.ticks(area.width() / 8)
        time_ticks = finer[:1] + finer[1:][-1:]
    _paint_marks(painter, picture.marks, time, area)  # first, so that their text hides no curve
    for lane, axis in zip(picture.lanes, layout.lanes, strict=True):
        box = QRectF(area.left(), axis.pixels[1], area.width(), axis.pixels[0] - axis.pixels[1])
        _paint_frame(painter, box, axis, [x for x, _ in time_ticks])
        painter.setClipRect(box)
        times_s = None
        for curve in (curve for curve in lane.curves if curve.name not in hidden):
            if curve.x is not times_s:  # most of a lane's curves share their times
                times_s, columns = curve.x, time.to_pixels(curve.x).clip(-_FARTHEST, _FARTHEST)
            _paint_curve(painter, curve, columns, axis)
        painter.setClipping(False)
        has_ticks = any(curve.style == "ticks" for curve in lane.curves)
        _paint_label(painter, box, axis.label, _EVENT_TICK if has_ticks else 0)
    painter.setPen(theme.colour("muted"))
    for x, text in time_ticks:
        half = painter.fontMetrics().horizontalAdvance(text) / 2
        if x + half <= area.right() + 2 * _PAD:
            painter.drawText(QRectF(x - half, area.bottom() + 2, 2 * half, line), _Align.AlignCenter, text)
    below = QRectF(area.left(), area.bottom() + line + 2, area.width(), line)
    painter.drawText(below, _Align.AlignCenter, time.label)
    for name, (role, place) in layout.legend.items():
        painter.setPen(theme.pen("border" if name in hidden else role))
        middle = place.center().y()
        painter.drawLine(QLineF(place.left(), middle, place.left() + line, middle))
        painter.setPen(theme.colour("faint" if name in hidden else "text"))
        painter.drawText(place.adjusted(line + _PAD / 2, 0, 0, 0), _Align.AlignVCenter, name)


def paint_caption(painter: QPainter, corner: QPointF, text: str, role: Role, widest: float) -> QRectF:
    """Text on a patch of the background, from its top left corner. Returns the place that it took."""
    font = painter.fontMetrics()
    text = font.elidedText(" ".join(text.split()), Qt.TextElideMode.ElideRight, int(widest) - _PAD)
    place = QRectF(corner.x(), corner.y(), font.horizontalAdvance(text) + _PAD, font.height())
    painter.fillRect(place, theme.colour("base", 0.8))
    painter.setPen(theme.colour(role))
    painter.drawText(place, _Align.AlignCenter, text)
    return place


def _paint_frame(painter: QPainter, box: QRectF, axis: Axis, grid_x: Sequence[float]) -> None:
    line = painter.fontMetrics().height()
    # A tick at the very foot would run into the lane below.
    lowest = box.bottom() + _PAD - line / 2
    ticks = [tick for tick in axis.ticks(min(2.2 * line, max(box.height() / 4, line))) if tick[0] <= lowest]
    if len(ticks) < 2:  # a low lane needs two all the same, to give its scale
        finer = [tick for tick in axis.ticks(box.height() / 8) if tick[0] <= lowest]
        ticks = finer[:1] + finer[1:][-1:]
    grid = theme.colour("muted", _GRID_ALPHA)
    for x in grid_x:
        painter.fillRect(QRectF(int(x), box.top(), 1, box.height()), grid)
    painter.setPen(theme.pen("muted"))
    for y, text in ticks:
        painter.fillRect(QRectF(box.left(), int(y), box.width(), 1), grid)
        place = QRectF(0, y - line / 2, box.left() - _PAD / 2, line)
        painter.drawText(place, _Align.AlignRight | _Align.AlignVCenter, text)
    painter.drawLine(box.topLeft(), box.bottomLeft())
    painter.drawLine(box.bottomLeft(), box.bottomRight())


def _paint_label(painter: QPainter, box: QRectF, text: str, clearance: float) -> None:
    """Along the axis where the lane is high enough, and else inside it, `clearance` above its foot."""
    font = painter.fontMetrics()
    width = font.horizontalAdvance(text)
    if width > box.height():
        corner = QPointF(box.left() + _PAD, box.bottom() - clearance - font.height() - 1)
        paint_caption(painter, corner, text, "muted", box.width())
        return
    painter.save()
    painter.setPen(theme.colour("muted"))
    painter.rotate(-90)
    painter.drawText(QRectF(-box.bottom(), _PAD / 2, box.height(), font.height()), _Align.AlignCenter, text)
    painter.restore()


def _paint_curve(painter: QPainter, curve: Curve, x: Floats, axis: Axis) -> None:
    foot, top = axis.pixels
    if curve.band:
        upper, lower = (axis.to_pixels(edge).clip(top - 1, foot + 1) for edge in curve.band[::-1])
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(theme.colour(curve.role, _BAND_ALPHA))
        for outline in band_outlines(*coarse_band(x, upper, lower, _BAND_COLUMN)):
            painter.drawPolygon(outline)
    painter.setPen(theme.pen(curve.role, dashed=curve.style == "dashed"))
    if curve.style == "ticks":
        for column in set(x.round().tolist()):
            painter.drawLine(QLineF(column, foot, column, foot - _EVENT_TICK))
        return
    for piece in line_pieces(x, axis.to_pixels(curve.y).clip(-_FARTHEST, _FARTHEST)):
        # A lone sample between two gaps would make a line of no length.
        (painter.drawPolyline if piece.size() > 1 else painter.drawPoints)(piece)


def _paint_marks(painter: QPainter, marks: Sequence[Mark], time: Axis, area: QRectF) -> None:
    """Stretches are named in the top row, and moments below. A name that would cover another is left out."""
    line, taken = painter.fontMetrics().height(), list[QRectF]()
    for mark in marks:
        left = max(time.pixel(mark.time_s), area.left() - 1)
        right = min(time.pixel(mark.time_s if mark.end_s is None else mark.end_s), area.right() + 1)
        if right < area.left() or left > area.right():
            continue
        if mark.end_s is None:
            painter.setPen(theme.pen(mark.role, dashed=True))
            painter.drawLine(QLineF(left, area.top(), left, area.bottom()))
            corner, widest = QPointF(left + 1, area.top() + line), min(area.right() - left, area.width() / 3)
        else:
            stretch = QRectF(left, area.top(), right - left, area.height())
            painter.fillRect(stretch, theme.colour(mark.role, _STRETCH_ALPHA))
            corner, widest = stretch.topLeft(), stretch.width()
        wanted = QRectF(corner.x(), corner.y(), min(widest, 0.6 * line * len(mark.text)), line)
        if mark.text and widest > 2 * line and not any(map(wanted.intersects, taken)):
            taken.append(paint_caption(painter, corner, mark.text, mark.role, widest))
