"""The adaptive profile: beats predict beats, leads predict leads, and everything is range coded.

search.py drives the encoder, and matching.py chooses its templates. All that reading.py uses is format, and
never changes. Each piece of syntax is one function that both writes and reads, so the two cannot drift apart.

Version 2's residual layer is forecast.py, least_squares.py and residual.py. Its further tables of weights
stay at 0 in version 1, so the rest is one code.
"""
