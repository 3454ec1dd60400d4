"""The live page: a `Page` answers questions about the records of a board, and a `WebServer` serves it."""
