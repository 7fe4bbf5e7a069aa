"""The encoder's path that is fitted to the real runs by linear algebra: matched filters and kernel estimates."""
