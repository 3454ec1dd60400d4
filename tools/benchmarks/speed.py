"""Print the speed figures of docs/benchmarks.md, each as a ratio to a peer in the same run."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from streamcoder import Block, Settings, approximate, build_dictionary, decode, encode, read, subscribe
from streamcoder.codec import Cutter, Encoder, pack
from streamcoder.sparse import Pursuit
from tools.benchmarks import live_load, peers
from tools.benchmarks.measuring import STREAMCODER, Loaded, cost, free_endpoint, machine, race, run, table
from tools.recordings import data_folder, load, records

PRD = 0.53
Rows = Iterator[Iterable[object]]


def times(ratio: float) -> str:
    return f"{ratio:.2f}×"


def pursuit(_: Path) -> Rows:
    dictionary, seconds, atoms = build_dictionary(), {}, np.zeros(2)
    for record in records():
        lead = load(record, 0)
        segments = lead.counts.reshape(-1, 500).astype(float)
        spams = peers.spams_pursuit(lead.counts, dictionary, PRD)
        with threadpool_limits(1):
            seconds[record.stem] = race(
                spams,
                partial(approximate, lead.counts, dictionary, PRD),
                lambda lead=lead: encode(Loaded(lead), settings=Settings(prd=PRD), workers=1),
                partial(Pursuit(dictionary).run, segments, np.full(len(segments), 1e9)),
            ) * (1e6 / len(segments))
        # SPAMS gives up early on a few segments, whose atoms are then no fair count.
        theirs, (basis, scaled) = spams(), peers.spams_input(lead.counts, dictionary, PRD)
        met = np.linalg.norm(scaled - basis @ theirs, axis=0) < 1.01
        ours = np.array(list(map(len, approximate(lead.counts, dictionary, PRD).indices)))
        atoms += ours[met].sum(), (theirs.getnnz(axis=0) + 1)[met].sum()
    peer, model, coder, product = np.mean(list(seconds.values()), axis=0)
    detail = f"{model:.1f} against {peer:.1f} µs a segment; atoms {atoms[0] / atoms[1] - 1:+.3%}"
    yield "`approximate` against SPAMS", times(peer / model), detail
    each = [times(seconds[name][0] / seconds[name][1]) for name in ("117", "208", "231")]
    yield "the same on 117, 208 and 231", ", ".join(each), ""
    yield "the first product alone against SPAMS", times(peer / product), f"{product:.1f} µs a segment"
    yield "whole `adaptive` encode against SPAMS", times(peer / coder), f"{coder:.1f} µs a segment"


def decoding(_: Path) -> Rows:
    leads = [load(record, 0) for record in records()[::3]]
    choices = {
        "`adaptive`": Settings(),
        "`plain`": Settings(profile="plain"),
        "lossless": Settings(max_error=0),
    }
    for name, settings in choices.items():

        def encode_all(settings: Settings = settings) -> list[bytes]:
            return [encode(Loaded(lead), settings=settings, workers=1) for lead in leads]

        archives = encode_all()
        coding, reading = race(encode_all, lambda archives=archives: [len(read(a)) for a in archives])
        per_segment = 1e6 * 500 / sum(map(len, leads))
        detail = f"{reading * per_segment:.1f} against {coding * per_segment:.1f} µs a segment"
        yield f"decode against encode, {name}", times(coding / reading), detail


def write_long_record(folder: Path, hours: int) -> Path:
    whole = [load(record) for record in records()[: 2 * hours]]
    path = folder / f"hours{hours}.hea"
    decode(Loaded(Block(whole[0].signal, 0, np.concatenate([block.counts for block in whole]))), path)
    return path


def workers(folder: Path) -> Rows:
    def encode_afresh(source: Path, workers: int) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as target:
            run(*STREAMCODER, "encode", source, "-o", target, "--workers", workers)

    for name, work, rounds in (
        ("`encode` of one record", partial(encode, write_long_record(folder, 2)), 11),
        ("the command on a folder, with its start", partial(encode_afresh, data_folder() / "mitdb"), 5),
    ):
        # The median pair, since one core alone can have a lucky moment that two never share.
        pairs = [race(partial(work, workers=1), partial(work, workers=2), rounds=1) for _ in range(rounds)]
        one, two = sorted(pairs, key=lambda pair: pair[0] / pair[1])[rounds // 2]
        yield f"two workers against one, {name}", times(one / two), f"{two:.2f} against {one:.2f} s"


def length(folder: Path) -> Rows:
    short = load(write_long_record(folder, 1))
    long = folder / "long.hea"
    decode(Loaded(Block(short.signal, 0, np.tile(short.counts, (10, 1)))), long)
    sources = folder / "hours1.hea", long
    one, ten = race(*(partial(encode, source, folder / "out.ecgz") for source in sources), rounds=3)
    yield "time for ten times the length", times(ten / one), f"{ten:.2f} s for 10 hours of two leads"
    one, ten = (
        cost(*STREAMCODER, "encode", source, "-o", folder / "out.ecgz").megabytes for source in sources
    )
    yield "memory for ten times the length", times(ten / one), f"{ten:.0f} MB"


def start_up(_: Path) -> Rows:
    def first_segment() -> None:
        endpoint = free_endpoint()
        command = [
            *STREAMCODER,
            "publish",
            records()[0],
            "--bind",
            endpoint,
            "--speed",
            "max",
            "--wait-for",
            "1",
        ]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as publisher, subscribe(endpoint) as blocks:
            next(iter(blocks))
            publisher.kill()

    for name, ours, modules in (
        ("`--help`", partial(run, *STREAMCODER, "--help"), "numpy"),
        ("first segment received", first_segment, "numba, wfdb"),
    ):
        own, peer = race(ours, partial(run, sys.executable, "-c", f"import {modules}"), rounds=7)
        yield f"{name} against `import {modules}`", times(own / peer), f"{own:.2f} against {peer:.2f} s"


def live(folder: Path) -> Rows:
    sources, cores = live_load.write_sources(folder), {}
    for streams in (20, 200, 500, 667, 834):
        result = live_load.measure(sources, streams)
        cores[streams] = result.daemon_cores + result.subscriber_cores
        yield (
            f"{streams * live_load.LEADS:,} live leads",
            "holds" if result.holds else "fails",
            f"99% within {1000 * np.quantile(result.delays, 0.99):.1f} ms, {result.gaps} gaps; "
            f"daemon {result.daemon_cores:.2f} cores, subscriber {result.subscriber_cores:.2f}",
        )
    yield "CPU time for ten times the streams", times(cores[200] / cores[20]), "200 against 20"


def delay_rows() -> Rows:
    leads = [load(record, 0).between(0, 360 * 300) for record in records()]
    for segment in (72, 125, 250, 500, 1000):
        rates = []
        for profile in ("plain", "adaptive"):
            size = 0
            for lead in leads:
                encoder = Encoder(Settings(segment=segment, profile=profile).header(lead.signal, live=True))
                pieces = Cutter(lead.signal, segment).cut([lead])
                size += np.array(
                    [(len(pack(m)), len(m.payload)) for p in pieces for m in encoder.encode(p)]
                ).sum(0)
            rates += [round(8 * part / 300 / len(leads)) for part in size]
        yield segment, segment / 360, *rates


def main() -> None:
    parts = {part.__name__: part for part in (pursuit, decoding, workers, length, start_up, live)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, "delay"], default=[*parts, "delay"])
    chosen = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        rows = (row for name, part in parts.items() if name in chosen for row in part(Path(folder)))
        table(f"Speed on {machine()}", ["", "result", "detail"], rows)
    if "delay" in chosen:
        columns = [
            "`--segment`",
            "delay, s",
            "`plain` messages",
            "payloads",
            "`adaptive` messages",
            "payloads",
        ]
        table("Bits a second for one live lead at the default bound", columns, delay_rows())


if __name__ == "__main__":
    main()
