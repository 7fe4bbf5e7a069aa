"""Emulating a quantity under several settings of the controls.

Scenarios share one fit, in which they are further inputs. A lesser level of a fidelity guides the fit of a better one.
Either way the result is a plain emulator for each scenario of the best level, which takes the parameters alone.
"""
