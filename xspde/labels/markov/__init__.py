"""The verbs of the Markov models in time: `RandomWalk2` and `Heat`."""
