"""Gridded files: `formats/` opens them, and the rest finds their axes, times and values."""
