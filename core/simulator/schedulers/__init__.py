"""The interface of a scheduler, and the built-in ones, which use it as a user's own does."""
