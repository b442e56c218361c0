"""The distribution of one cell's loss, for each draw of its parameters."""
