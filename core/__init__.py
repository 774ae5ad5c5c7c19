"""The model, the solvers, allocation and the packet simulator. Arrays in, arrays out."""
