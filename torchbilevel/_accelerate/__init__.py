"""Faster steps with the same results: when to compile, the two compilers, and the heap."""
