"""What a user states: models, likelihoods and priors."""
