"""Credibility: a panel of loss-ratio series that learn from each other."""
