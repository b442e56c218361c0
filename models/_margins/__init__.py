"""The margins of the vine, one class a kind. Only the files that build graphs import PyMC."""
