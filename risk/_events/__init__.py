"""The total of future events, learnt from a log of past ones."""
