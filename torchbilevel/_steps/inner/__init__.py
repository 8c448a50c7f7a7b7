"""Inner steps: each moves the images towards the minimum of their energy."""
