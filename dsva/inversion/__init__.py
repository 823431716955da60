"""From gathers to a model: the objective, its priors, and the descent."""
