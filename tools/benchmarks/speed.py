"""Print the speed figures of docs/benchmarks.md, each as a ratio to a peer in the same run."""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from streamcoder import Block, Settings, approximate, build_dictionary, decode, encode, read, subscribe, watch
from streamcoder.codec import Cutter, Encoder, pack
from streamcoder.sparse import Pursuit
from tools.benchmarks import peers
from tools.benchmarks.measuring import (
    STREAMCODER,
    cost,
    free_endpoint,
    machine,
    race,
    run,
    table,
)
from tools.recordings import data_folder, load, records

PRD = 0.53
Rows = Iterator[Iterable[object]]


def times(ratio: float) -> str:
    return f"{ratio:.2f}×"


def pursuit(_: Path) -> Rows:
    dictionary, seconds, atoms = build_dictionary(), {}, np.zeros(2)
    atoms_of = {}
    for record in records():
        lead = load(record, 0)
        segments = lead.counts.reshape(-1, 500).astype(float)
        spams = peers.spams_pursuit(lead.counts, dictionary, PRD)
        with threadpool_limits(1):
            seconds[record.stem] = race(
                spams,
                partial(approximate, lead.counts, dictionary, PRD),
                lambda lead=lead: encode(lead, settings=Settings(prd=PRD), workers=1),
                partial(Pursuit(dictionary).run, segments, np.full(len(segments), 1e9)),
            ) * (1e6 / len(segments))
        # SPAMS gives up early on a few segments, whose atoms are then no fair count.
        theirs, (basis, scaled) = spams(), peers.spams_input(lead.counts, dictionary, PRD)
        met = np.linalg.norm(scaled - basis @ theirs, axis=0) < 1.01
        ours = np.array(list(map(len, approximate(lead.counts, dictionary, PRD).indices)))
        atoms_of[record.stem] = ours.sum()
        atoms += ours[met].sum(), (theirs.getnnz(axis=0) + 1)[met].sum()
    peer, model, coder, product = np.mean(list(seconds.values()), axis=0)
    detail = f"{model:.1f} against {peer:.1f} µs a segment; atoms {atoms[0] / atoms[1] - 1:+.3%}"
    yield "`approximate` against SPAMS", times(peer / model), detail
    heaviest = sorted(seconds, key=atoms_of.__getitem__)[-len(seconds) // 3 :]
    slow_peer, slow_model, *_ = np.mean([seconds[name] for name in heaviest], axis=0)
    detail = f"{slow_model:.1f} against {slow_peer:.1f} µs a segment"
    yield "the same on the third with most atoms", times(slow_peer / slow_model), detail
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
            return [encode(lead, settings=settings, workers=1) for lead in leads]

        archives = encode_all()
        coding, reading = race(encode_all, lambda archives=archives: [len(read(a)) for a in archives])
        per_segment = 1e6 * 500 / sum(map(len, leads))
        detail = f"{reading * per_segment:.1f} against {coding * per_segment:.1f} µs a segment"
        yield f"decode against encode, {name}", times(coding / reading), detail


def write_long_record(folder: Path, hours: int) -> Path:
    whole = [load(record) for record in records()[: 2 * hours]]
    path = folder / f"hours{hours}.hea"
    decode(Block(whole[0].signal, 0, np.concatenate([block.counts for block in whole])), path)
    return path


def workers(folder: Path) -> Rows:
    def encode_afresh(source: Path, workers: int) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as target:
            run(*STREAMCODER, "encode", source, "-o", target, "--workers", workers)

    for name, work, rounds in (
        ("`encode` of one record", partial(encode, write_long_record(folder, 2)), 11),
        ("the command on a folder, with its start", partial(encode_afresh, data_folder() / "mitdb"), 3),
    ):
        # The median pair, since one core alone can have a lucky moment that two never share.
        pairs = [race(partial(work, workers=1), partial(work, workers=2), rounds=1) for _ in range(rounds)]
        one, two = sorted(pairs, key=lambda pair: pair[0] / pair[1])[rounds // 2]
        yield f"two workers against one, {name}", times(one / two), f"{two:.2f} against {one:.2f} s"


def write_lengths(folder: Path) -> tuple[Path, Path]:
    """Records of one hour and of ten."""
    hour, long = write_long_record(folder, 1), folder / "long.hea"
    short = load(hour)
    decode(Block(short.signal, 0, np.tile(short.counts, (10, 1))), long)
    return hour, long


def length(folder: Path) -> Rows:
    sources = write_lengths(folder)
    one, ten = race(*(partial(encode, source, folder / "out.ecgz") for source in sources), rounds=3)
    yield (
        "`encode`: time for ten times the length",
        times(ten / one),
        f"{ten:.2f} s for 10 hours of two leads",
    )
    one, ten = (
        cost(*STREAMCODER, "encode", source, "-o", folder / "out.ecgz").megabytes for source in sources
    )
    yield "`encode`: memory for ten times the length", times(ten / one), f"{ten:.0f} MB"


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


def run_uncompiled(*words: object) -> None:
    """A command, with an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([*STREAMCODER, *map(str, words)], env=environment, check=True, capture_output=True)


def first_run(folder: Path) -> Rows:
    minute = folder / "minute.hea"
    archive = folder / "minute.ecgz"
    decode(records()[0], minute, end=60)
    for words in (
        ("encode", minute, "-o", archive),
        ("decode", archive, "-o", folder / "minute.npy"),
        ("monitor", minute, "--json"),
    ):
        first, later = race(partial(run_uncompiled, *words), partial(run, *STREAMCODER, *words), rounds=3)
        detail = f"{first:.1f} against {later:.1f} s"
        yield f"first `{words[0]}` against a later one", times(first / later), detail


def monitor(folder: Path) -> Rows:
    from sleepecg import detect_heartbeats

    seconds = {}
    for record in records():
        leads = load(record).samples.T.copy()
        seconds[record.stem] = race(
            lambda record=record: deque(watch(record), 0),
            lambda leads=leads: [detect_heartbeats(lead, 360) for lead in leads],
        )
    ours, peer = np.mean(list(seconds.values()), axis=0)
    ratios = {name: one / other for name, (one, other) in seconds.items()}
    worst = max(ratios, key=ratios.__getitem__)
    detail = f"{1000 * ours:.0f} against {1000 * peer:.0f} ms a record; {times(ratios[worst])} on {worst}"
    yield "the time of `watch` over that of sleepecg's detector", times(ours / peer), detail
    sources = write_lengths(folder)
    one, ten = race(*(lambda source=source: deque(watch(source), 0) for source in sources), rounds=2)
    yield "`watch`: time for ten times the length", times(ten / one), f"{ten:.1f} s for 10 hours of two leads"
    one, ten = (cost(*STREAMCODER, "monitor", source).megabytes for source in sources)
    yield "`monitor`: memory for ten times the length", times(ten / one), f"{ten:.0f} MB"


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
    parts = {
        part.__name__: part for part in (first_run, monitor, pursuit, decoding, workers, length, start_up)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, "delay"], default=[*parts, "delay"])
    logging.disable(logging.WARNING)  # such as of a daemon that has yet to start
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
