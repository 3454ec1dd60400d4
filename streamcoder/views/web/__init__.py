"""The live page: a `PageState` remembers what the streams did lately, and a `WebServer` shows it."""
