"""The first guess: Gaussian processes and a committee of small networks, on a few patterns."""
