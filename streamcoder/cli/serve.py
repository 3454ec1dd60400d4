"""streamcoder serve: the daemon, joined to the table of sources and to the process's signals."""

import contextlib
import gc
import os
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from streamcoder.api.sources import check_device, is_live, is_path, open_source
from streamcoder.cli import RELOAD_SIGNAL, on_interrupt
from streamcoder.cli.compile import compile_live, compile_monitor
from streamcoder.codec import Settings
from streamcoder.codec.header import PROFILES
from streamcoder.daemon.config import Config, StreamConfig, load_config
from streamcoder.daemon.service import Daemon
from streamcoder.daemon.service_manager import request_reload
from streamcoder.daemon.tables import blaming
from streamcoder.errors import DataError, LinkError
from streamcoder.source import Source
from streamcoder.stream.nats.broker import without_secrets
from streamcoder.stream.producer import live_header, within_delay

EXIT_SECONDS = 1.8  # without progress after a signal, even if the disk or the log is blocked
_ABSENT = (DataError, LinkError)  # the errors of a source that is worth trying again
_USUAL_RATE = 360  # Hz, to check a dictionary by while a device's own is not known


def run(arguments: Namespace) -> None:
    if arguments.reload is not None:
        request_reload(arguments.reload, RELOAD_SIGNAL)
        return
    if arguments.check:
        config = load_config(arguments.config, arguments.insecure)
        check_sources(config, config.streams)
        print(f"{arguments.config} is valid: {_summary(config)}")
        return

    # Pauses of the whole daemon must be short: for the collector, and for a thread that writes a long page.
    gc.set_threshold(1000, 10, 1000)
    sys.setswitchinterval(0.001)
    load = partial(prepared, arguments.config, arguments.insecure)
    early_reloads: list[int] = []  # while it compiles
    signal.signal(RELOAD_SIGNAL, lambda number, _: early_reloads.append(number))
    try:
        config = load(None)
    except KeyboardInterrupt:  # nothing runs yet
        return
    daemon = Daemon(config, partial(_open, config), load)
    signal.signal(RELOAD_SIGNAL, lambda *_: daemon.ask_to_reload())
    if early_reloads:
        daemon.ask_to_reload()
    on_interrupt(lambda *_: _stop(daemon))
    daemon.run()


def _summary(config: Config) -> str:
    """Say how many streams there are and where they go, and who sends others."""
    streams = "1 stream" if len(config.streams) == 1 else f"{len(config.streams)} streams"
    if config.bind:
        streams += f" at {config.bind}"
    if config.hub:
        streams += f" to {without_secrets(config.hub.endpoint)}"
    parts = [streams]
    if config.gateways:
        parts.append(f"gateways at {config.gateways.bind}")
    parts += [f"a feed from {feed.address}" for feed in config.feeds]
    return ", ".join(parts)


def prepared(path: str, insecure: bool, running: Config | None) -> Config:
    """The configuration, with all compiled that its streams need, so that none of them waits for that."""
    config = load_config(path, insecure)
    known = {stream.name: stream for stream in running.streams} if running else {}
    new_streams = [stream for stream in config.streams if known.get(stream.name) != stream]
    check_sources(config, new_streams, tolerated=_ABSENT)
    codings = [stream.settings for stream in config.streams]
    is_relaying = bool(config.gateways or config.feeds)
    if is_relaying:  # such streams may be of either profile, and a new stay has some of one coded again
        codings = [Settings(profile=profile) for profile in PROFILES]
    compile_live(codings, decoding=is_relaying or bool(config.thresholds))
    if config.thresholds:
        compile_monitor()
    return config


def check_sources(
    config: Config, streams: Sequence[StreamConfig], tolerated: tuple[type[Exception], ...] = ()
) -> None:
    """Raise what starting `streams` would, as far as that is known without touching a device."""
    for stream in streams:
        with contextlib.suppress(*tolerated), blaming(f"stream {stream.name!r}"):
            spec = spec_of(config, stream)
            if is_live(spec):
                check_device(spec, **stream.options)
                rate = stream.options.get("rate", _USUAL_RATE)
                within_delay(stream.settings, rate, stream.delay).shape(rate)
            else:
                with _open(config, stream) as source:
                    live_header(source, stream.settings, stream.name, delay=stream.delay)


def spec_of(config: Config, stream: StreamConfig) -> str:
    if is_path(stream.source):
        return str(config.folder / stream.source)
    return stream.source


def _open(config: Config, stream: StreamConfig) -> Source:
    return open_source(spec_of(config, stream), **stream.options)


def _stop(daemon: Daemon) -> None:
    on_interrupt(signal.SIG_IGN)  # a second one must not cut the flush short
    daemon.ask_to_stop()
    threading.Thread(target=_exit_once_blocked, args=[daemon], name="exit", daemon=True).start()


def _exit_once_blocked(daemon: Daemon) -> None:
    while (seconds_left := daemon.progressed_at + EXIT_SECONDS - time.monotonic()) > 0:
        time.sleep(seconds_left)
    os._exit(0)
