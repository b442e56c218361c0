"""Each cell's bins and scenarios."""
