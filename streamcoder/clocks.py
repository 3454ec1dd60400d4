"""This machine's clocks.

The wall clock can be set at any moment, so durations are measured on `elapsed`, and the wall clock only
labels them. The difference between the two changes when the wall clock is set, and an `Epoch` records it.
"""

import subprocess
import sys
import time
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

_LONGEST_READING = 1e-3  # seconds for both clocks; if it took more, another thread ran in between
_UNKNOWN_BOOT = 0


def elapsed() -> float:
    """Return the seconds since the machine started, on a clock that is never set and that counts sleep."""
    if sys.platform == "win32":
        return time.monotonic()
    # time.monotonic stands still in sleep. On macOS, the system's clock of that name does not.
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def wall_offset() -> float:
    """Return what to add to a reading of `elapsed` to get Unix time, as the wall clock is set now."""
    while True:
        before = elapsed()
        wall = time.time()
        if elapsed() - before < _LONGEST_READING:
            return wall - before


class Epoch(NamedTuple):
    """How the wall clock was set during one `boot` of the machine, so that a later run can undo a step."""

    boot: int
    wall_offset: float

    @classmethod
    def now(cls) -> "Epoch":
        """Return the epoch of this boot, with the wall clock as it is set now."""
        return cls(_boot_id(), wall_offset())

    def seconds_since(self, moment: float) -> float:
        """Return the seconds from a Unix time of this epoch until now."""
        is_same_boot = self.boot != _UNKNOWN_BOOT and self.boot == _boot_id()
        if is_same_boot:
            return elapsed() + self.wall_offset - moment
        # `elapsed` has begun anew, so only the wall clock can tell.
        return time.time() - moment


@cache
def _boot_id() -> int:
    """Return a number that stays the same for as long as `elapsed` runs on."""
    try:
        # The checksum of an empty name is _UNKNOWN_BOOT too.
        return zlib.crc32(_boot_name().encode())
    except OSError:
        return _UNKNOWN_BOOT


def _boot_name() -> str:
    """Ask the system for what it calls this boot."""
    if sys.platform == "win32":
        import winreg

        path = r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management\PrefetchParameters"
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, path) as key:
            return str(winreg.QueryValueEx(key, "BootId")[0])
    if sys.platform == "darwin":
        return subprocess.getoutput("/usr/sbin/sysctl -n kern.bootsessionuuid 2>/dev/null")
    return Path("/proc/sys/kernel/random/boot_id").read_text()
