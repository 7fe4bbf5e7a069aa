"""All that only the stores of releases 0.1.0 and 0.2.0 need, so that nothing else has to know of them."""
