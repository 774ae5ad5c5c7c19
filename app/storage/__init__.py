"""Writing files safely, and the logs that a run keeps."""
