"""From a posterior to forecasts, what they depend on, and runs that stand for it. Arrays in, arrays out."""
