"""EDF, EDF+ and BDF, by Kemp and Olivan's specification at edfplus.info.

A file is a header of text fields, and then *data records* of one size, each of which covers the same length
of time. A record has some samples of the first signal, then some of the second, and so on. Signals may differ
in how many, and so in their rate. A sample is a little-endian integer of 16 bits, or of 24 in BDF. The header
gives each signal's scale as two ranges, a digital and a physical one.

EDF+ adds signals named "EDF Annotations", whose bytes are text. The first annotation in each record tells
when that record starts. In EDF+C the records follow each other, and in EDF+D there may be time between them.

They are read and written here, since edfio joins the records of EDF+D as if they were continuous, and
holds a whole file in memory to write it.
"""
