"""Workers and ZeroMQ: from a source's blocks to subscribers, in order and with every loss marked.

coding        producer.py cuts and paces a source, and pipeline.py codes it on the pools of workers.py.
publishing    channel.py holds a stream's recent messages, and publisher.py owns the socket. roster.py
              knows the subscribers, and cursor.py and findings.py keep each one's place in a stream.
              broadcast.py serves the plain PUB socket.
subscribing   connection.py keeps a socket connected, follower.py checks and joins what arrives on it,
              and subscriber.py does both for any number of publishers.
both ends     protocol.py, keys.py and sockets.py.
"""
