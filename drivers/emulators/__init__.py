"""Simulated VISA lock-ins, served on loopback.

They follow the instruments' documented behaviour and never read a profile, so that a wrong profile fails.
"""
