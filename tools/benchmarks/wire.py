"""Print what one lead costs on the link from a gateway to a hub, against the delay.

All gateways play at once and in real time, since heartbeats and receipts go by the clock. A relay before the
hub counts each one's TCP payload in both directions. What a stream of one sample costs is taken off, here and
from the archive, so the figures are those of a connection that lasts.
"""

import argparse
import contextlib
import itertools
import logging
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq

from streamcoder import Block, Settings, encode, publish, subscribe
from streamcoder.codec.header import Profile
from streamcoder.stream.keys import key_pair
from tests.links.helpers import Hub
from tests.processes import Relay
from tools.benchmarks.measuring import free_endpoint, table
from tools.recordings import load, records

RATE = 360
SEGMENT = 500 / RATE
DELAYS = (0.05, 0.1, 0.25, 0.5, None, 3, 10, 30, 60)  # None is the default
PROFILES: tuple[Profile, ...] = ("adaptive", "plain")
RECORDS = 3  # spread over those of MIT-BIH


class Case(NamedTuple):
    delay: float | None
    profile: Profile
    has_keys: bool


def lasting_cost(bytes_of: Callable[[Block], int], lead: Block) -> float:
    """Bytes a second."""
    return (bytes_of(lead) - bytes_of(lead.between(0, 1))) / (len(lead) / RATE)


def through_gateway(hub: Hub, case: Case, name: str, lead: Block) -> int:
    keys: dict[str, Any] = hub.keys_of("gw") if case.has_keys else {}
    with Relay(hub.port) as relay:
        settings = Settings(profile=case.profile)
        spool = hub.folder / "spool"
        publish(
            lead, None, settings, name=name, delay=case.delay, connect=relay.endpoint, spool=spool, **keys
        )
    return relay.passed


def through_subscription(hub: Hub, delay: float | None, lead: Block) -> int:
    """From `publish --bind`, with keys and in the adaptive profile."""
    endpoint = free_endpoint()
    keys: dict[str, Any] = {"key": hub.folder / "hub.key_secret", "allow": [hub.folder / "gw.key"]}
    with ThreadPoolExecutor(1) as pool, Relay(endpoint) as relay:
        pool.submit(publish, lead, endpoint, Settings(profile="adaptive"), wait_for=1, delay=delay, **keys)
        time.sleep(3)
        for _ in subscribe(relay.endpoint, **hub.keys_of("gw")):
            pass
    return relay.passed


def as_raw_samples(hub: Hub, delay: float | None, has_keys: bool, lead: Block) -> int:
    """16 bits each, in a ZeroMQ frame for each delay, with no numbers, times or receipts."""
    samples = lead.counts.astype(np.int16)
    step = int((delay or SEGMENT) * RATE)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as server, context.socket(zmq.DEALER) as client:
        if has_keys:
            hub_key, server.curve_secretkey = key_pair(hub.folder / "hub.key_secret")
            server.curve_server = True
            client.curve_publickey, client.curve_secretkey = key_pair(hub.folder / "gw.key_secret")
            client.curve_serverkey = hub_key
        server.bind(endpoint := free_endpoint())
        with Relay(endpoint) as relay:
            client.connect(relay.endpoint)
            for start in range(0, len(samples), step):
                client.send(samples[start : start + step].tobytes())
                server.recv_multipart()
    return relay.passed


def ages_at_a_subscriber(hub: Hub, lead: Block) -> np.ndarray:
    """Of every sample, in seconds, when it has come from a gateway through the hub at a delay of 0.1 s."""
    options: dict[str, Any] = {"name": "quick", "connect": hub.port, "spool": hub.folder / "spool"}
    ages = []
    with ThreadPoolExecutor(1) as pool:
        pool.submit(publish, lead, delay=0.1, **options, **hub.keys_of("gw"))
        time.sleep(3)
        for block in subscribe(hub.endpoint, name="quick"):
            assert block.time
            ages.append(time.time() - block.time - np.arange(len(block)) / RATE)
    return np.concatenate(ages[100:])  # the first ones lead the decoder in


def plot(
    costs: dict[Case, float], raw: dict[tuple[float | None, bool], float], archive: float, path: Path
) -> None:
    import matplotlib.pyplot as plt

    seconds = [delay or SEGMENT for delay in DELAYS]
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for has_keys, style in ((True, "o-"), (False, "--")):
        curves = {"raw 16-bit samples": [raw[delay, has_keys] for delay in DELAYS]}
        curves |= {name: [costs[Case(delay, name, has_keys)] for delay in DELAYS] for name in PROFILES[::-1]}
        for (name, values), colour in zip(curves.items(), ("0.45", "C1", "C0"), strict=True):
            axes.loglog(seconds, values, style, color=colour, markersize=4, label=name if has_keys else None)
    axes.axhline(archive, color="C2", linestyle=":", label="the archive")
    axes.set_xticks(seconds, [f"{value:.2g}" for value in seconds])
    axes.set_yticks(ticks := [50, 100, 200, 500, 1000], map(str, ticks))
    axes.minorticks_off()
    axes.set(
        xlabel="delay, s", ylabel="bytes a second", title="One lead, with keys (solid) and without (dashed)"
    )
    axes.legend(loc="upper right", ncols=2, frameon=False)
    axes.set_ylim(top=2600)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    zmq.Context.instance().set(zmq.MAX_SOCKETS, 4096)
    chosen = records()[:: len(records()) // RECORDS][:RECORDS]
    leads = [load(record, 0).between(0, options.seconds * RATE) for record in chosen]
    leads = [Block(lead.signal, 0, lead.counts) for lead in leads]  # without their annotations
    cases = list(itertools.starmap(Case, itertools.product(DELAYS, PROFILES, (True, False))))

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hubs = {
            True: Hub(folder / "locked", keys=["gw"], monitor={"enabled": True}),
            False: Hub(folder / "open"),
        }
        for hub in hubs.values():
            stack.enter_context(hub.running())
        ages = ages_at_a_subscriber(hubs[True], leads[0].between(0, 40 * RATE))

        pool = stack.enter_context(ThreadPoolExecutor((len(cases) + 2) * len(leads)))
        names = (f"s{number:03}" for number in itertools.count())

        def mean_cost(ways: list[Callable[[Block], int]]) -> Callable[[], float]:
            futures = [pool.submit(lasting_cost, way, lead) for way, lead in zip(ways, leads, strict=True)]
            return lambda: float(np.mean([future.result() for future in futures]))

        started = {
            case: mean_cost([partial(through_gateway, hubs[case.has_keys], case, next(names)) for _ in leads])
            for case in cases
        }
        subscriptions = {
            delay: mean_cost([partial(through_subscription, hubs[True], delay)] * len(leads))
            for delay in (None, 10)
        }
        costs = {case: result() for case, result in started.items()}
        raw = {
            (delay, has_keys): lasting_cost(partial(as_raw_samples, hubs[True], delay, has_keys), leads[0])
            for delay, has_keys in itertools.product(DELAYS, (True, False))
        }
        archive = float(np.mean([lasting_cost(lambda part: len(encode(part)), lead) for lead in leads]))

    columns = ["delay, s", "`adaptive`", "beyond the archive", "without keys", "`plain`", "without keys"]
    rows = []
    for delay in DELAYS:
        own = [costs[Case(delay, profile, has_keys)] for profile in PROFILES for has_keys in (True, False)]
        cells = [own[0], own[0] - archive, *own[1:], raw[delay, True], raw[delay, False]]
        rows.append([delay or "1.39, the default", *(f"{cell:.0f}" for cell in cells)])
    title = f"Bytes a second for lead 0 of {', '.join(record.stem for record in chosen)}"
    table(f"{title}; the archive has {archive:.1f}", [*columns, "raw", "without keys"], rows)
    for delay, result in subscriptions.items():
        print(
            f"A subscription at the delay {delay or 'default'}: {result() - archive:.0f} beyond the archive"
        )
    milliseconds = 1000 * np.quantile(ages, 0.99)
    print(f"At a delay of 0.1 s, 99% of samples reach a subscriber within {milliseconds:.0f} ms")
    if options.plot:
        plot(costs, raw, archive, options.plot)


if __name__ == "__main__":
    main()
