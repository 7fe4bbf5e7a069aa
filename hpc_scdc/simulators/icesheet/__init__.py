"""A small marine ice-sheet model: a test bed for calibration, not a projection model."""
