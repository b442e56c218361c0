"""Many independent jobs, on any executor."""
