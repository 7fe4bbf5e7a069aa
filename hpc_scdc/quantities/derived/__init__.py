"""Quantities that are computed from a map: totals, changes, and users' own functions."""
