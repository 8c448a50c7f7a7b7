"""The single loop, and what it needs to run on datasets."""
