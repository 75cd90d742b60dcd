"""NEMScope's settings, engine, recordings, command line and window."""
