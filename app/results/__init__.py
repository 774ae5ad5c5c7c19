"""What the commands return, and its stored form."""
