"""Suzuki's Metropolis-within-Gibbs sampler."""
