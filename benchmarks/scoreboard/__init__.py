"""A fixed suite of small studies, scored by proper rules and against exact posteriors. See `__main__.py`."""
