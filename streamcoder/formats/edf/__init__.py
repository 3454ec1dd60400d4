"""EDF, EDF+ and BDF, by Kemp and Olivan's specification at edfplus.info.

They are read and written here, since edfio joins the records of EDF+D as if they were continuous, and
holds a whole file in memory to write it.
"""
