"""PhysioNet's WFDB records, by its manual pages header(5), signal(5) and annot(5).

The wfdb package parses the headers. The samples are unpacked here, because it cannot read in pieces a
record without a length, a short file or format 8.
"""
