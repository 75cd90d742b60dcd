"""The estimator on a file: a recording, a trace or a frequency log."""

from app.analysis.inputs import Input, open_file
from app.analysis.options import Options, parse_modes
from app.analysis.outcome import Outcome, analyse

__all__ = ["Input", "Options", "Outcome", "analyse", "open_file", "parse_modes"]
