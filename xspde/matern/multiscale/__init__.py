"""The fit in which every octave of scales counts alike.

`contrasts` measures the data's variance at each half octave, `expectation` gives what a model
expects of those measurements and how they scatter, and `search` matches the two.
"""
