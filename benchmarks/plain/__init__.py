"""Each paper's own sampler in plain vectorised NumPy, as a yardstick.

Each is a generator of one draw for each sweep. It reads a jaxclust model's data and priors, and
starts from the end of a jaxclust chain, so it pays nothing for warm-up.
"""
