"""A map that is never negative, in which 0 is no ice and NaN is unknown."""
