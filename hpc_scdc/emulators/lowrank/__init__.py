"""The low-rank model of a map: a first guess of its value and of its margin, from the inputs x alone.

    value(x) = mean + (1 - s) z(x) B + s h(x) C        log odds of ice(x) = mean + h(x) D

z(x) are the principal component scores, as Gaussian processes predict them, and B their patterns. h(x) are the latents
of a committee of small networks, and C and D each cell's regressions on them. Runs left out choose the share s.
"""
