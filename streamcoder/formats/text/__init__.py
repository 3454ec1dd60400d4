"""Samples written as text, in the ways that devices and spreadsheets write them.

layout.py joins what the first lines say: dialect.py finds the separator, table.py the columns, heading.py
their names, and clock.py the time column, from which formats/stamps.py gets rate and gaps. Then rows.py
parses, and checks.py doubts the result.
"""
