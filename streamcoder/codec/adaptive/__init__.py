"""The adaptive profile: beats predict beats, leads predict leads, and everything is range coded.

A segment begins with a list of its beats. Each names a *template*, which is the running mean of earlier beats
of its shape. Then each lead in turn is predicted from those templates, its baseline, a mains tone and the
leads before it. Atoms mend what the prediction leaves, and corrections mend what the atoms leave. All that
both sides have learned carries on until the next restart point.

    the format     layout.py, model.py           what follows from the header, and what the syntax remembers
                   beats.py, choices.py,         the syntax
                   atoms.py, residual.py
                   templates.py                  the prediction
                   forecast.py, least_squares.py the residual layer's filters
                   reading.py, splitting.py      decoding a payload, and cutting it into segments
    the encoder    search.py                     drives the others
                   filtering.py, matching.py     find beats, and choose their templates
                   mixing.py                     chooses the weights on the leads before
                   selection.py, fallback.py     fit atoms, and fit a residual layer
                   contest.py                    chooses between those two

The format never changes, and docs/format.md specifies it in sections 7 and 9. Each piece of syntax is one
function that both writes and reads, so the two cannot drift apart. The encoder is free to get better.

Format version 1 is only read. Its residual layer is that of the plain profile, and the tables of weights that
it lacks stay at 0, so the rest is one code.
"""
