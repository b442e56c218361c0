"""What a result says, and the forms in which it is shown and saved."""
