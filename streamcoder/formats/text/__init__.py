"""Samples written as text, in the ways that devices and spreadsheets write them."""
