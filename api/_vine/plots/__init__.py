"""Plots of a vine."""

# A plot by cell shows at most so many cells.
MOST_PANELS = 12
