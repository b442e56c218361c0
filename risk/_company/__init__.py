"""The total of results that were fitted apart."""
