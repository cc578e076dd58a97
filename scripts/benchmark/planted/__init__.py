"""`WaveletMixture` beside other samplers, on simulated curves with known clusters.

`contenders` lists who takes part, `cases` the data, and `measure` how they are timed.
"""
