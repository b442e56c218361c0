"""Loss cells joined by a D-vine copula."""
