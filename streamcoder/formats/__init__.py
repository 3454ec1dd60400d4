"""Other people's files, each format with its reader and writer, and what those share."""
