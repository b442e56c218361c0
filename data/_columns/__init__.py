"""Finding what the columns of a table hold."""
