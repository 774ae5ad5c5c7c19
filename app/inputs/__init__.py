"""Reading what users give: scenario files, tables and units."""
