"""Samples written as text, in the ways that devices and spreadsheets write them.

A text passes through these files in order, driven by source.py for a file or devices/lines.py for a device.

    files.py, lines.py    bytes become lines
    layout.py             joins what the first lines say, which is found by
      dialect.py            the separator
      table.py              where the rows begin, and what kind of line each other one is
      columns.py            how each column spells its values, with cells.py
      heading.py            the names and units above the rows, with stated_rate.py
      times.py              the columns whose cells spell times
      checks.py             lines and cells must be what they were taken for
    rows.py, engine.py    all rows are parsed, and wait in stash.py
    events.py             columns of words become annotations

What the columns then are, and so time, rate, leads and scale, is for formats/table to say.
sink.py goes the other way, and writes CSV.
"""
