"""The discrepancy delta between the simulator and reality (Kennedy and O'Hagan 2001). Users read "model error".

`process.py` is the model, and `sizes.py` has its prior and posterior. `of_maps.py` and `of_series.py` are likelihoods.
`kriging.py` conditions a forecast on what was observed. `weights.py` is the paper's way instead.
"""
