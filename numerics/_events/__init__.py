"""The posterior of the rate and the sizes of events."""
