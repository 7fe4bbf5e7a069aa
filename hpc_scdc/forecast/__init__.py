"""From a posterior to outcomes, and to a few rows that stand for it. Arrays in, arrays out."""
