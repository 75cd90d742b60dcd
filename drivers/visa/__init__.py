"""Lock-ins that are polled through PyVISA, each described by a TOML profile."""
