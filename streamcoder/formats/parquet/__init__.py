"""Parquet, through pyarrow: tables of samples as sources and outputs, and the writing of any other table."""
