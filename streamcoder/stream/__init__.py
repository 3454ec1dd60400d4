"""Workers and ZeroMQ: from a source's blocks to subscribers, in order and with every loss marked.

coding        producer.py cuts and paces a source, and pipeline.py codes it on the pools of workers.py.
publishing    channel.py holds a stream's recent messages, and publisher.py owns the socket. roster.py
              knows the subscribers, and cursor.py and findings.py keep each one's place in a stream.
              peer.py gathers what is due to one of them, and backlog.py what is no longer in memory.
              broadcast.py serves the plain PUB socket.
subscribing   connection.py keeps a socket connected, follower.py checks and joins what arrives on it,
              and subscriber.py does both for any number of publishers. dialling.py picks socket or broker.
both ends     protocol.py, bundles.py, keys.py, sockets.py and waker.py.
relaying      links/ carries coded streams from one journal to another, and nats/ does so by way of a broker.
"""
