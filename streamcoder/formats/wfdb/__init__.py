"""PhysioNet's WFDB records, by its manual pages header(5), signal(5) and annot(5).

A record is several files in one folder. Its header, NAME.hea, is text, and names the signal files, which hold
nothing but packed integers. Each annotation file has the record's name and an extension of its own.

The wfdb package is not used. It refuses or misreads headers that WFDB's own library reads, and cannot read
in pieces a record without a length, a short file or format 8.
"""
