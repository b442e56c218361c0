"""Further fits and simulations that put a vine to the test."""
