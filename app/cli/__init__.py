"""The command line. Each command is a thin call of a function that the package exports."""
