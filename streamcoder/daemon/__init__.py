"""The service: configuration, supervision, and metrics. It knows no wire or file layout."""
