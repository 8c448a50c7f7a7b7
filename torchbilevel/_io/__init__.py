"""Files: images, models and stored tensors, each written whole or not at all."""
