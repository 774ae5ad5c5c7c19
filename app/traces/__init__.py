"""Reading recorded packets."""
