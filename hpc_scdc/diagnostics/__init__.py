"""Scores, coverage and warnings: arrays in, numbers out."""
