"""What an image is taken to be like. Each prior is a step rule, which the runner drives."""
