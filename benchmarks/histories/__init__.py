"""Maps in time: known posteriors, fresh targets, the emulator, and a large ensemble."""
