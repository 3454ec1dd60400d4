"""Whole jobs, as Python programs and the command line ask for them."""
