"""What people look at: the terminal table, the report, the figure, and the web page with its server."""
