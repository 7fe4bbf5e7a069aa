"""The errors of measurement that the user states."""
