"""Waves against one design, plain posterior draws and other tools."""
