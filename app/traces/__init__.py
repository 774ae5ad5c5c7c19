"""Reading a trace: recorded packets, from a capture, a JSON log, CSV or a workbook.

Whatever its format, a trace first becomes a table of text with a row for each record. Records that
are no packets are left out, and the columns are given four roles: time, size, class and aggregator.
`trace.read_trace` is the way in.

    options           what the user can say of a trace, declared once for every command
    parts             its files, if it is a folder or an archive
    opening           opens each by its content, and makes one `trace_table` of them
    formats/          what is known of each format: a module each
    duplicates        tells a packet that was seen twice from one that was sent twice
    columns           the usual names for each role, and the user's own choice with `--column`
    times_and_sizes   reads the two roles that are numbers
    groups            reads the two that are names
    trace             puts the packets in order, and writes them back with their departures
    account           tells what was read, kept and left out

`dispersion` tells how bursty a stream is.
"""
