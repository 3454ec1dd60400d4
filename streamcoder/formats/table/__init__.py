"""The one way from named columns to a recording, for text, Parquet, spreadsheets and files of arrays.

A reader hands over what it knows: each column's name and unit, and details such as a stated rate.

    roles.py      says what each column is, with
      clock.py      the time column, from which formats/stamps.py gets the rate and the gaps
      strides.py    the columns that have a value only in every so many rows
      names.py      which titles are fit to be stored, with words.py
    source.py     reads all rows for the rate, the gaps and the scales, and gives the samples
    checks.py     the result must be a possible recording

Files of arrays have one step before that. variables.py finds the samples among their variables, with the
labels that belong to them, and arrays.py chooses among tables of unlike length.
"""
