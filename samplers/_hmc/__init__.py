"""Hamiltonian Monte Carlo and its tuning, for any model."""
