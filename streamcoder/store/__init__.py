"""A monitor's findings in SQLite: on the disk for the daemon, and in memory for a recording."""
