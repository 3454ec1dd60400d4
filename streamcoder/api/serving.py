"""The daemon, joined to the table of sources."""

import contextlib

from streamcoder.api.sources import check_device, is_live, is_path, open_source
from streamcoder.daemon.config import Config, StreamConfig, blaming
from streamcoder.daemon.service import run_daemon
from streamcoder.errors import DataError, LinkError


def check_sources(config: Config, tolerated: tuple[type[Exception], ...] = ()) -> None:
    """Raise what starting would, as far as that is known without touching a device."""
    for stream in config.streams:
        with contextlib.suppress(*tolerated), blaming(f"stream {stream.name!r}"):
            if is_live(spec := spec_of(config, stream)):
                check_device(spec, **stream.options)
                stream.settings.shape(stream.options.get("rate", 360))
            else:
                with open_source(spec, **stream.options) as source:
                    stream.settings.header(source.signal, stream.name, live=True)


def serve(config: Config) -> None:
    """Run until KeyboardInterrupt."""
    check_sources(config, (DataError, LinkError))  # a source that is absent now is tried again
    run_daemon(config, lambda stream: open_source(spec_of(config, stream), **stream.options))


def spec_of(config: Config, stream: StreamConfig) -> str:
    return str(config.folder / stream.source) if is_path(stream.source) else stream.source
