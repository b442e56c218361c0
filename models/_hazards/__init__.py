"""The present value of recurring hazards."""
