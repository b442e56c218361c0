"""Summing a log of events into periods."""
