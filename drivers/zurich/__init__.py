"""Zurich Instruments lock-ins, through zhinst-toolkit."""
