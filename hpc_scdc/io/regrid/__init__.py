"""From one grid, and one map projection, to another."""
