"""Traces, sweeps and settings, as people and instruments save them."""
