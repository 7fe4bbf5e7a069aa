"""Time and memory, on one rank and on many."""
