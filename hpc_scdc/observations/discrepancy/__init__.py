"""The discrepancy delta between the simulator and reality (Kennedy and O'Hagan 2001). Users read "model error"."""
