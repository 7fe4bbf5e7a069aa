"""What a run gives and what may be observed. `quantity.py` is all that the statistics know of one."""
