"""What the tails of the vine and of event logs share: large amounts, and the far tail."""
