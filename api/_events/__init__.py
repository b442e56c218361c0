"""From a log of events to the risk of their total."""
