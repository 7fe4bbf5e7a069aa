"""What `scdc check` says of each kind of quantity."""
