"""The live mass spectrum."""

from app.gui.spectrum.view import SpectrumView

__all__ = ["SpectrumView"]
