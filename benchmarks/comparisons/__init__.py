"""Our emulators and posteriors beside the methods in `peers/`."""
