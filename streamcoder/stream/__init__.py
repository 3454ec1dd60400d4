"""Workers and ZeroMQ: from a source's blocks to subscribers, in order and with every loss marked."""
