"""The space that the emulator spans, and apart from it the prior."""
