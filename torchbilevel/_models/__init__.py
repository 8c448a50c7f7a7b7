"""Models: the base class, regularisers, the built-in energies, and how the steps see them."""
