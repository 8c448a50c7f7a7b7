"""Outer steps: each moves the parameters. Their gain control and the stopping rule are here too."""
