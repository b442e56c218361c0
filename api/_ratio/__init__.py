"""Loss ratios."""
