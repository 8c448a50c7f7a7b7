"""Inner, adjoint and outer steps: pure functions from state to state."""
