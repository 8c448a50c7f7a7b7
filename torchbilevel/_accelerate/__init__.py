"""Whole steps, compiled: when that pays, and the two ways of doing it."""
