"""Links, which carry coded streams from one journal to another. Nothing is coded again on the way.

    gateway   Outbox -> uplink.py ---------------------> gateways.py -> Inlet    hub
              Outbox -> nats/sending.py -> JetStream --> feed.py -----> Inlet
                        a publisher -------------------> feed.py -----> Inlet

All work alike. A stream keeps its timeline and its sample numbers from end to end. So the receiver has only
to say where its journal stops, and the sender goes on from there. ends.py has what a link needs of either
side, and wire.py what a gateway and a hub say to each other.
"""
