"""The Bluetooth devices that Linux is connected to already.

BlueZ keeps a link when the program that made it is killed. The device then no longer advertises, so no scan
finds it. bleak can use the link all the same, if it is told where BlueZ has the device.
"""

import asyncio
import sys
from typing import Any

PATIENCE = 2.0  # seconds
_DEVICE = "org.bluez.Device1"


async def connected_devices() -> list[Any]:
    """Return bleak's `BLEDevice` for each. If BlueZ does not answer there are none, and a scan says why."""
    if sys.platform != "linux":
        return []
    from bleak.backends.device import BLEDevice
    from dbus_fast import DBusFastError, unpack_variants

    try:
        objects = unpack_variants(await asyncio.wait_for(_objects_of_bluez(), PATIENCE))
    except (OSError, EOFError, DBusFastError):
        return []
    devices = {path: interfaces[_DEVICE] for path, interfaces in objects.items() if _DEVICE in interfaces}
    return [
        BLEDevice(properties["Address"], properties.get("Name"), {"path": path, "props": properties})
        for path, properties in devices.items()
        if properties.get("Connected")
    ]


async def _objects_of_bluez() -> Any:
    from dbus_fast import BusType, Message, MessageType
    from dbus_fast.aio import MessageBus

    bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
    try:
        reply = await bus.call(
            Message("org.bluez", "/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        )
    finally:
        bus.disconnect()
        await bus.wait_for_disconnect()
    return reply.body[0] if reply.message_type == MessageType.METHOD_RETURN else {}
