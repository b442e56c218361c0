"""The events model in PyMC."""
