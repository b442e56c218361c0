"""Plots of a vine."""
