"""How much input is taken. Each limit is far above real use, and is tested before the work."""

# The size of a network, and of a simulation.
CLASSES = 64
AGGREGATORS = 10_000_000
SUBCARRIERS = 10_000_000
PACKETS = 10**12

# The size of a file. A trace counts as a table.
SCENARIO_BYTES = 50_000_000
TABLE_BYTES = 1_000_000_000
"""A workbook or a gzipped file must also stay within this once it is unpacked."""
TABLE_ROWS = 20_000_000
TABLE_COLUMNS = 1_000
TABLE_CELLS = 200_000_000

LARGEST = 1e30
SMALLEST = 1e-30
"""Bounds on a positive quantity, within which the formulas' squares and products stay finite."""
