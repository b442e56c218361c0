"""Pair copulas, one file a family."""
