"""The priors. Each is a step rule, which the runner drives."""
