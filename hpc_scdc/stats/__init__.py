"""One of each statistical tool. They take arrays, and know nothing of quantities, files or ranks."""
