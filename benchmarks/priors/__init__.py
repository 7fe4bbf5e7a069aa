"""Joint priors, against posteriors that are known exactly."""
