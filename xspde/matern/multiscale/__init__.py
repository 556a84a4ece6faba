"""The fit in which every octave of scales counts alike.

`contrasts` measures the data's variance at each half octave, `expectation` gives what a model
expects of those measurements and how they scatter, `search` matches the two, and `intervals` says
how closely. `check` uses the same measurements on a fit by the likelihood.
"""
