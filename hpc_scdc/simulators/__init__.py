"""Simulators that make an ensemble: the built-in ice sheet, or the user's own command."""
