"""What every other part builds on: batches, errors, image shapes and derivatives."""
