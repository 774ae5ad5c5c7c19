"""The whole paper again: its experiments, its figures and its claims."""
