"""Simulating packets under a policy, and comparing policies."""
