"""Inner problems: the energies whose minimisers are the restored images."""
