"""Atomic writes, format versions and array files: how anything reaches the disk."""
