"""Convex functions, each known by its value and its proximal map."""
