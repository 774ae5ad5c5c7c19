"""From a policy's name, file or object to what the simulator and the Dispatcher run."""
