"""PhysioNet's WFDB records, by its manual pages header(5), signal(5) and annot(5).

The wfdb package is not used. It refuses or misreads headers that WFDB's own library reads, and cannot read
in pieces a record without a length, a short file or format 8.
"""
