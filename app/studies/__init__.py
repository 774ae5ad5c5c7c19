"""Experiments made of many solves: overhead, sweeps and the paper's figures."""
