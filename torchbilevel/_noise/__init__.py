"""What noise an image has: a model of it, and how to estimate one from the noisy image alone."""
