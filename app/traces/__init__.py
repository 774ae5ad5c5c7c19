"""Reading a trace: recorded packets, from a capture, a JSON log, CSV or a workbook.

Whatever its format, a trace first becomes a table of text. Its columns are then given four roles:
time, size, class and aggregator. `trace.read_trace` is the way in.

    trace_table       opens a file by its content, with the help of
      captures          the records of pcap and pcapng,
      dissection        the addresses and ports in their frames, and
      json_logs         the nested keys of a log
    columns           the usual names for each role, and the user's own choice with `--column`
    times_and_sizes   reads the two roles that are numbers
    groups            reads the two that are names
    trace             puts the packets in order, and writes them back with their departures

`protocols` names protocols as Wireshark does, and `dispersion` tells how bursty a stream is.
"""
