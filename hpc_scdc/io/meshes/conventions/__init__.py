"""One module for each way of describing a mesh among a file's variables. Register a new one in `../finding.py`."""
