"""What a fit minimises. An objective turns samples into batches, and scores the restorations."""
