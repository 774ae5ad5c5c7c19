"""Speed and memory, each as a ratio or a ceiling in one run. `make bench` runs them all."""
