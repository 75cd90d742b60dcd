"""Opening a file in the window."""

from app.gui.review.columns import ColumnsDialog, Question
from app.gui.review.panel import ReviewPanel

__all__ = ["ColumnsDialog", "Question", "ReviewPanel"]
