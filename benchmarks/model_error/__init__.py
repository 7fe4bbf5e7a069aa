"""Calibrations against worlds that the simulator gets wrong."""
