from streamcoder.stream.dialling import list_streams
from streamcoder.stream.publisher import Publisher
from tests.namespace import isolated


def every_interface():
    with Publisher("tcp://*:5556", ["bed"], insecure=True) as publisher:
        return [
            publisher.endpoint,
            *(len(list_streams(f"tcp://{host}:5556")) for host in ("127.0.0.1", "[::1]")),
        ]


def test_a_star_binds_ipv4_and_ipv6():
    assert isolated(every_interface) == ["tcp://0.0.0.0:5556", 1, 1]
