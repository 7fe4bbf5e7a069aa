"""The conditional diffusion emulator (section 3 of the paper)."""
