"""Reading a table as people really save one: CSV in any dialect, or an .xlsx workbook.

`table.read_table` is the way in. A file passes through these modules in turn:

    file_types    unpacks gzip, and refuses by name a format that is not read
    sheets        finds the delimiter or the worksheet, and the header's row
    workbooks     gives a workbook's cells as text, so that the rest treats it like CSV
    headers       matches the header to the columns that the reader expects, and finds their units
    table         holds the cells, and reads a column as names or as numbers
    times         reads a column as times, whatever its clock

Cells stay text until a reader asks for a column, as only it knows what the column means. An error
names the cell as a spreadsheet shows it.
"""
