"""A variable of any PyMC model, as a result."""
