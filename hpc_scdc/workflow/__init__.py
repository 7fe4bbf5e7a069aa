"""Plans, calls and stores: the only code that knows the study and its output folder."""
