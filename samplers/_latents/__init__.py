"""Moves and changes of variables that keep latents in wide bins from holding a chain back."""
