"""NATS JetStream as the link between gateways and those who take their streams. It needs the extra `nats`.

JetStream does the storing and the replicating. It has one stream, STREAMCODER, with a subject for each of
ours. Each of our messages is one of its messages. layout.py says how they are labelled, and how one is found.

    broker.py      a server's address and credentials, and the connection to it
    sending.py     a gateway's outboxes to JetStream
    reading.py     one stream out of JetStream, from a position or a time
    receiving.py   all that a subscriber asks for, as the replies that a publisher would give
"""
