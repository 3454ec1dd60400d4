"""How messages spell an option: `--rate HZ` on the command line, and `rate=HZ` anywhere else.

Most messages come from code that cannot know who has called it. So all are written with flags, and `spelled`
turns those into the names that Python's arguments and the daemon's keys share.
"""

import contextlib
import re
from collections.abc import Iterator

# Flags that take a value, with the argument that each stands for.
OF_A_SOURCE = {
    "--lead": "leads",
    "--rate": "rate",
    "--unit": "unit",
    "--format": "format",
    "--separator": "separator",
    "--decimal": "decimal",
    "--skip-rows": "skip_rows",
    "--time-column": "time_column",
}
_ARGUMENTS = OF_A_SOURCE | {
    "--quality": "quality",
    "--max-error": "max_error",
    "--prd": "prd",
    "--prdn": "prdn",
    "--restart": "restart",
    "--delay": "delay",
    "--name": "name",
    "--stay": "stay",
    "--bind": "bind",
    "--connect": "connect",
    "--spool": "spool",
    "--wait-for": "wait_for",
    "--allow": "allow",
    "--pub": "pub",
    "--start-time": "start_time",
    "--shift-days": "shift_days",
    "--key": "key",
    "--server-key": "server_key",
    "--timeout": "timeout",
    "--insecure": "insecure",
}
_SWITCHES = {
    "--force": "force=True",
    "--comments": "comments=True",
    "--no-annotations": "annotations=False",
    "--clock-time": "clock_time=True",
}

_FLAG = r"(?<![^\s(])(?P<flag>--[a-z-]+)(?![\w.]\w)"  # a word of its own, and so no part of a file's name
_NUMBER = r"(?P<number>HZ|NAME|%[gs]|\d[\d.e+]*\b)"  # or what stands for a value
_WORD = r"(?P<word>[.,](?=[\s;]|$)|(?:none|inf|mV|uV|V|diagnostic)\b)"
_OPTION = re.compile(rf"{_FLAG}(?P<value> (?:{_NUMBER}|{_WORD}))?")

_running_commands: list[None] = []  # an entry for each; a list, since threads can add to it at once


@contextlib.contextmanager
def with_flags() -> Iterator[None]:
    """Leave the flags as they are, in all of the process's threads, for as long as a command runs."""
    _running_commands.append(None)
    try:
        yield
    finally:
        _running_commands.pop()


def spelled(message: str) -> str:
    """Return `message` as its reader would type the options in it."""
    if _running_commands:
        return message
    return _OPTION.sub(_as_argument, message)


def _as_argument(option: re.Match[str]) -> str:
    flag = option["flag"]
    if flag in _SWITCHES:
        return _SWITCHES[flag] + (option["value"] or "")
    if flag not in _ARGUMENTS:
        return option[0]
    name = _ARGUMENTS[flag]
    if option["value"] is None:
        return f"`{name}`"

    value = option["number"] or f'"{option["word"]}"'
    if option["word"] == "inf":
        value = "math.inf"
    if name == "leads":
        value = f"[{value}]"
    return f"{name}={value}"
