"""Writing files so that none is lost, and none is left half written."""
