"""Calibrate ice-sheet models with a diffusion emulator and a Siamese acceptance rule (SC-DS)."""

from hpc_scdc.version import __version__

__all__ = ["__version__"]
