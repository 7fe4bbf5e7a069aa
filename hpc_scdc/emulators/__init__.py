"""The emulator (section 3 of the paper): a low-rank first guess, and diffusion round it."""
