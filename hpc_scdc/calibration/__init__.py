"""Likelihood-free calibration with a Siamese network (section 4 of the paper)."""
