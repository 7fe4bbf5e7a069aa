"""The next runs: where to put them, what they should buy, and when to stop."""
