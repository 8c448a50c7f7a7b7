"""One module for each format. Its `read` opens a file as a `Stack`, and its `write` stores pages like a `Stack`'s."""
