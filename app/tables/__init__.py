"""Reading a table of any kind, from CSV or a workbook."""
