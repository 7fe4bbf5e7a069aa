"""From the simulator's values to what is observed, for every kind of quantity.

    reality = eta(theta) + delta        y = H(reality) + noise

`model.py` is the interface. `map.py` and `series.py` hold the operators H, and use `noise/` and `discrepancy/`.
"""
