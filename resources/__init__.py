"""Shipped data: presets, VISA profiles and the icon."""
