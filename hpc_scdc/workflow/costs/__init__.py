"""What `scdc check` expects the steps to take."""
