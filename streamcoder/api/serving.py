"""The daemon, joined to the table of sources."""

import contextlib
from collections.abc import Callable, Sequence

from streamcoder.api.compiling import compile_live, compile_monitor
from streamcoder.api.sources import check_device, is_live, is_path, open_source
from streamcoder.daemon.config import Config, StreamConfig, blaming
from streamcoder.daemon.service import Daemon
from streamcoder.errors import DataError, LinkError


def check_sources(
    config: Config, tolerated: tuple[type[Exception], ...] = (), but: Sequence[StreamConfig] = ()
) -> None:
    """Raise what starting would, as far as that is known without touching a device."""
    known = {stream.name: stream for stream in but}
    for stream in config.streams:
        if known.get(stream.name) == stream:
            continue
        with contextlib.suppress(*tolerated), blaming(f"stream {stream.name!r}"):
            if is_live(spec := spec_of(config, stream)):
                check_device(spec, **stream.options)
                stream.settings.shape(stream.options.get("rate", 360))
            else:
                with open_source(spec, **stream.options) as source:
                    stream.settings.header(source.signal, stream.name, live=True)


def serve(load: Callable[[], Config], reload_asked: Callable[[], bool]) -> None:
    """Run until KeyboardInterrupt. All is compiled before a stream starts, so that none waits for that."""

    def checked(old: Config | None = None) -> Config:
        config = load()
        absent = DataError, LinkError  # such a source is tried again
        check_sources(config, absent, old.streams if old else ())
        compile_live((stream.settings for stream in config.streams), decoding=bool(config.thresholds))
        if config.thresholds:
            compile_monitor()
        return config

    config = checked()
    Daemon(config, lambda stream: open_source(spec_of(config, stream), **stream.options), checked).run(
        reload_asked
    )


def spec_of(config: Config, stream: StreamConfig) -> str:
    return str(config.folder / stream.source) if is_path(stream.source) else stream.source
