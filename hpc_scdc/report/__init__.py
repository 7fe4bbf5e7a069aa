"""The report: saved results in, figures and one HTML page out. Nothing here computes a result."""
