"""One module a format. No opener reads a map or lets a file run code. Register a new one in `opening.py`."""
