"""Risk measures of totals of random losses, gross and net of layers."""
