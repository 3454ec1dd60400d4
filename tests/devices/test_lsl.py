"""Real pylsl, which multicasts, so that each scenario runs in a network namespace of its own."""

import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from streamcoder.api.outputs import open_sink
from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.devices import lsl
from streamcoder.errors import DataError, LinkError
from streamcoder.signal import Lead, Signal

NAMESPACE = ["unshare", "--net", "--map-root-user"]
LOOPBACK = 'ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo && exec "$@"'


def isolated(scenario):
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*NAMESPACE, "true"]).returncode
    ):
        pytest.skip("needs a network namespace: Linux, with unshare and ip")
    command = [*NAMESPACE, "sh", "-c", LOOPBACK, "sh", sys.executable, str(Path(__file__)), scenario.__name__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def send(values, received, device="strap"):
    import pylsl

    info = pylsl.StreamInfo("strap", "ECG", 2, 250, "float32", device)
    channels = info.desc().append_child("channels")
    for label in ("ECG", "Resp"):
        channels.append_child("channel").append_child_value("label", label).append_child_value(
            "unit", "microvolts"
        )
    outlet = pylsl.StreamOutlet(info)
    outlet.wait_for_consumers(30)
    outlet.push_chunk([[value, 0] for value in values])
    received.wait(30)


def a_sender_that_restarts():
    received = [threading.Event(), threading.Event()]
    senders = [
        threading.Thread(target=send, args=case) for case in zip([[1.5, 2], [3]], received, strict=True)
    ]
    senders[0].start()
    seen = []
    with open_source("lsl:strap") as source:
        for block in source:
            seen += [block.gap] if block.gap else block.samples[:, 0].tolist()
            if len(seen) == 2 and not received[0].is_set():
                received[0].set()
                senders[0].join()
                senders[1].start()
            if 0.003 in seen:
                break
    received[1].set()
    return [source.signal.rate, source.signal.names, seen]


def a_namesake_takes_over():
    first, second = threading.Event(), threading.Event()
    (sender := threading.Thread(target=send, args=([1.5], first))).start()
    with open_source("lsl:strap") as source:
        first.set()
        sender.join()
        threading.Thread(target=send, args=([3], second, "other")).start()
        with pytest.raises(DataError) as caught:
            list(source)
    second.set()
    return str(caught.value)


def an_outlet():
    import pylsl

    signal = Signal(250, (Lead("II", 200),))
    with open_sink("lsl:decoded", signal) as sink:
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decoded", timeout=30)[0])
        inlet.open_stream(30)
        channel = (info := inlet.info(30)).desc().child("channels").child("channel")
        time.sleep(0.2)
        sink.write(Block(signal, 7, np.array([[1], [2]], np.int32)))
        sink.write(Block.missing(signal, 9, 1, "lost"))
        samples, stamps = inlet.pull_chunk(30, 3)
    description = [info.nominal_srate(), channel.child_value("label"), channel.child_value("unit")]
    return [description, str(samples), np.diff(stamps).round(6).tolist()]


def nobody_sending():
    lsl._FIRST_SEARCH = 0.2
    with pytest.raises(LinkError) as caught:
        open_source("lsl:strap")
    return str(caught.value)


def test_a_stream_is_read_and_found_again():
    assert isolated(a_sender_that_restarts) == [250, ["ECG"], [0.0015, 0.002, "the source was lost", 0.003]]


def test_another_device_of_the_same_name_does_not_continue_a_stream():
    assert "is now another device" in isolated(a_namesake_takes_over)


def test_an_outlet_describes_its_leads_and_marks_gaps():
    assert isolated(an_outlet) == [[250, "II", "millivolts"], "[[0.005], [0.01], [nan]]", [0.004, 0.004]]


def test_an_absent_stream():
    assert "no LSL stream named 'strap'" in isolated(nobody_sending)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
