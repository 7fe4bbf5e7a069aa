"""Measurements too long for the tests. Run each from the checkout as `python -m benchmarks.FOLDER.NAME`."""
