"""Runs joined to their table, and the Zarr store with its split and its stream."""
