"""What `scdc export` writes for others to read."""
