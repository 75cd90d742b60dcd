"""Error against elapsed time for the paper's schemes, simulated on any resonator."""

from app.compare.experiment import Experiment
from app.compare.monte_carlo import Comparison, Scheme, compare

__all__ = ["Comparison", "Experiment", "Scheme", "compare"]
