"""What connects each model's numerics to the verbs: one family for each kind of model."""
