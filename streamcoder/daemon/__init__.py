"""The service: configuration, supervision, the page and metrics. It knows no wire or file layout."""
