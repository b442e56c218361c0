"""What a validator asks of a figure: how firm it is, and why it moved."""
