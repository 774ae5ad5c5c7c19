"""What the nodes send each other in stage 2. Ours use the interface that users' exchanges do."""
