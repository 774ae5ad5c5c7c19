"""The packet simulator: every MA and the AS, event by event."""
