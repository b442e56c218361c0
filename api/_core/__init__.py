"""What the results of all models share: figures, layers, draws, refits and plots."""
