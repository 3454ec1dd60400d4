"""Real pylsl, which multicasts, so that each scenario runs in a network namespace of its own."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from streamcoder.api.outputs import open_sink
from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.devices import lsl
from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.signal import Lead, Signal
from tests.namespace import isolated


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


def a_sender_that_restarts(devices=("strap", "strap")):
    received = [threading.Event(), threading.Event()]
    cases = zip([[1.5, 2], [3]], received, devices, strict=True)
    senders = [threading.Thread(target=send, args=case) for case in cases]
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


def a_sender_without_an_id_that_restarts():
    """pylsl makes up an id in each process."""
    code = "import pylsl; print(pylsl.StreamInfo('strap', 'ECG', 2, 250, 'float32').source_id())"
    devices = [subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1] for _ in range(2)]
    assert devices[0] != devices[1]
    return a_sender_that_restarts(devices)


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


def outlet_of(name, device):
    import pylsl

    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "ECG", 1, 250, "float32", device))


def gaps_from(push, numbers):
    """Send `numbers` in real time, in bursts of 300."""
    import pylsl

    outlet = outlet_of("strap", "strap")

    def play():
        outlet.wait_for_consumers(30)
        began = pylsl.local_clock()
        for burst in np.split(numbers, range(300, len(numbers), 300)):
            time.sleep(max(began + burst[-1] / 250 - pylsl.local_clock(), 0))
            push(outlet, burst, began + burst / 250)

    threading.Thread(target=play).start()
    gaps, received = [], 0
    with open_source("lsl:strap") as source:
        for block in source:
            gaps += [[block.start, len(block)]] if block.gap else []
            if (received := received + len(block) * (not block.gap)) == len(numbers):
                break
    return gaps


def stamps_of_capture():
    numbers = np.delete(np.arange(1001), [100, *range(400, 500)])
    return gaps_from(
        lambda outlet, n, stamps: outlet.push_chunk(n[:, None].tolist(), stamps.tolist()), numbers
    )


def stamps_of_arrival():
    return gaps_from(lambda outlet, n, _: [outlet.push_sample([one]) for one in n], np.arange(1200))


def two_of_one_name():
    outlets = [outlet_of("strap", device) for device in ("left", "right")]
    with pytest.raises(UsageError) as caught:
        open_source("lsl:strap")
    threading.Thread(target=lambda: (outlets[1].wait_for_consumers(30), outlets[1].push_sample([7]))).start()
    with open_source("lsl:strap?source_id=right") as source:
        return [str(caught.value), next(iter(source)).samples.tolist()]


def an_outlet_of_a_live_stream():
    import pylsl

    signal = Signal(250, (Lead("II", 200),))
    with open_sink("lsl:decoded", signal) as sink:
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decoded", timeout=30)[0])
        inlet.open_stream(30)
        time.sleep(0.2)
        taken = pylsl.local_clock() - 2.5
        sink.write(Block(signal, 0, np.ones((350, 1), np.int32), time=time.time() - 2.5))
        return inlet.pull_chunk(30, 350)[1][0] - taken


def nobody_sending():
    lsl._FIRST_SEARCH = 0.2
    with pytest.raises(LinkError) as caught:
        open_source("lsl:strap")
    return str(caught.value)


@pytest.mark.parametrize("sender", [a_sender_that_restarts, a_sender_without_an_id_that_restarts])
def test_a_stream_is_read_and_found_again(sender):
    assert isolated(sender) == [250, ["ECG"], [0.0015, 0.002, "the source was lost", 0.003]]


def test_another_device_of_the_same_name_does_not_continue_a_stream():
    assert "is now another device" in isolated(a_namesake_takes_over)


def test_an_outlet_describes_its_leads_and_marks_gaps():
    assert isolated(an_outlet) == [[250, "II", "millivolts"], "[[0.005], [0.01], [nan]]", [0.004, 0.004]]


def test_stamps_of_capture_show_a_single_missing_sample():
    assert isolated(stamps_of_capture) == [[100, 1], [400, 100]]


def test_bursts_with_stamps_of_arrival_are_no_gaps():
    assert isolated(stamps_of_arrival) == []


def test_two_outlets_of_one_name_need_a_choice():
    error, samples = isolated(two_of_one_name)
    assert all(part in error for part in ("'left'", "'right'", "lsl:strap?source_id=ID"))
    assert samples == [[7]]


def test_an_outlet_stamps_samples_with_their_time_of_capture():
    assert abs(isolated(an_outlet_of_a_live_stream)) < 0.1


def test_an_absent_stream():
    assert "no LSL stream named 'strap'" in isolated(nobody_sending)
