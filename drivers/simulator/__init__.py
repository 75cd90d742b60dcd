"""A simulated resonator and lock-in. It shares no model code with the estimator."""
