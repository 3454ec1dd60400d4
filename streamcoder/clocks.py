"""This machine's clocks. Durations are measured on `elapsed`, and the wall clock only labels them."""

import contextlib
import subprocess
import sys
import time
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple


def elapsed() -> float:
    """Seconds since the machine started, on a clock that is never set and that counts sleep."""
    if sys.platform == "win32":
        return time.monotonic()
    # time.monotonic stands still in sleep. On macOS, the system's clock of that name does not.
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def wall_offset() -> float:
    """What to add to a reading of `elapsed` to get Unix time, as the wall clock is set now."""
    while True:
        before, wall = elapsed(), time.time()
        if elapsed() - before < 1e-3:  # or another thread ran in between
            return wall - before


class Epoch(NamedTuple):
    """How the wall clock was set during one `boot` of the machine, so that a later run can undo a step."""

    boot: int
    wall_offset: float

    @classmethod
    def now(cls) -> "Epoch":
        return cls(_boot_id(), wall_offset())

    def seconds_since(self, moment: float) -> float:
        """From a Unix time of this epoch until now. Across a reboot, only the wall clock can tell."""
        same_boot = self.boot == _boot_id() != 0
        return (elapsed() + self.wall_offset if same_boot else time.time()) - moment


@cache
def _boot_id() -> int:
    """Is the same for as long as `elapsed` runs on, and 0 if the system does not tell."""
    told = ""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            import winreg

            path = r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management\PrefetchParameters"
            with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, path) as key:
                told = str(winreg.QueryValueEx(key, "BootId")[0])
        elif sys.platform == "darwin":
            told = subprocess.getoutput("/usr/sbin/sysctl -n kern.bootsessionuuid 2>/dev/null")
        else:
            told = Path("/proc/sys/kernel/random/boot_id").read_text()
    return zlib.crc32(told.encode())
