"""From a similarity to a posterior (section 4.1 of the paper). Start at `calibration.py`."""
