"""What a Holter reader expects of a recording: its figures, as JSON, as a table's row and as a report."""
