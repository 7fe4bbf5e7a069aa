"""What chance decides of a run, such as whether a basin collapses: a few latent variables, drawn by diffusion.

    c ~ p(c | theta)        eta = m(theta, c) + error

The *chance coordinates* c are a run's scores on the leading principal components of what theta leaves unexplained.
Every quantity's emulator takes them as further inputs, so that a draw is one whole state in all quantities alike.
"""
