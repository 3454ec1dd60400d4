"""The adaptive profile: beats predict beats, leads predict leads, and everything is range coded."""
