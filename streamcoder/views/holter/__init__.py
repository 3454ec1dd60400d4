"""What a Holter reader expects of a recording: its figures, as JSON, as a table's row and as a report.

`figures` computes rates, runs and variability from a recording's beats and events, and `summary` gathers
them in a JSON object. `report` adds the `cards`, the trends of `charts`, and the `strips` that `examples`
and `notes` choose. All of these give plain text and numbers. The markup is in templates/, which `rendering`
fills.
"""
