"""What is known of each format of trace.

These modules make a table of a file:

    pcap         walks the records of pcap and pcapng
    dissection   decodes their frames, and `frames` finds the copies and fragments among them
    json_logs    flattens the records of a JSON log

The others each hold a `TraceFormat`, which says what a table of its kind means: how to recognise
it, which records are no packets, and what a size includes. To add a format, derive one from
`plain.TraceFormat` in a module of its own, and list it in `opening.FORMATS`.

`protocols` names protocols as Wireshark does.
"""
