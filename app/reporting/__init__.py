"""The report: a result's view, set as one HTML page that needs no other file."""
