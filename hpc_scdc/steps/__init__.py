"""One module a step. Steps own the output folder, and join the mathematics to files and ranks."""
