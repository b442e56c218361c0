"""Totals of a random number of random losses, on a grid that is chosen for each figure."""
