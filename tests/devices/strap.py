"""A simulated Polar H10 on bumble's link, which needs no radio, and bleak's client and scanner for it."""

import asyncio
import struct
import threading
from types import SimpleNamespace

from bumble.controller import Controller
from bumble.core import UUID, AdvertisingData
from bumble.device import Device, Peer
from bumble.gatt import Characteristic, CharacteristicValue, Service
from bumble.hci import Address
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink

SERVICE, CONTROL, DATA = (f"FB005C8{n}-02E7-F387-1CAD-8ACD2D8DF0C8" for n in range(3))
START_ECG = bytes.fromhex("02 00 00 01 8200 01 01 0e00")
STOP_ECG = bytes.fromhex("03 00")
FRAME = 73  # samples


def value_of(sample):
    return (sample * 7919) % 60_000 - 30_000


class Air:
    """All of bumble runs in one thread. `bleak` stands in for that package."""

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._link = LocalLink()
        self.computer = self.run(self.device("computer", "F0:00:00:00:00:00")).result()
        self.bleak = SimpleNamespace(
            BleakClient=lambda device, timeout: Client(self, getattr(device, "address", device)),
            BleakScanner=SimpleNamespace(discover=lambda timeout: self.call(self._scan(timeout))),
        )

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def call(self, coroutine):
        return asyncio.wrap_future(self.run(coroutine))

    async def device(self, name, address, *services):
        controller = Controller(name, link=self._link, public_address=address)
        device = Device(name, Address(address), host=Host(controller, AsyncPipeSink(controller)))
        device.add_services(services)
        await device.power_on()
        return device

    async def _scan(self, seconds):
        found = {}

        def note(advertisement):
            if not (name := advertisement.data.get(AdvertisingData.COMPLETE_LOCAL_NAME)):
                return
            found[name] = SimpleNamespace(name=name, address=advertisement.address.to_string(False))

        self.computer.on("advertisement", note)
        await self.computer.start_scanning()
        await asyncio.sleep(seconds)
        await self.computer.stop_scanning()
        self.computer.remove_listener("advertisement", note)
        return list(found.values())

    def close(self):
        async def cancel():
            for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.run(cancel()).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Client:
    def __init__(self, air, address):
        self._air, self._address, self.is_connected = air, address, False

    async def __aenter__(self):
        async def connect():
            self._connection = await self._air.computer.connect(Address(self._address), timeout=2)
            self._connection.on("disconnection", lambda _: setattr(self, "is_connected", False))
            self._peer, self.is_connected = Peer(self._connection), True
            await self._peer.request_mtu(232)
            await self._peer.discover_services()
            await self._peer.discover_characteristics()

        await self._air.call(connect())
        return self

    async def __aexit__(self, *exception):
        if self.is_connected:
            await self._air.call(self._connection.disconnect())

    def _characteristic(self, uuid):
        return self._peer.get_characteristics_by_uuid(UUID(uuid))[0]

    async def start_notify(self, uuid, callback):
        await self._air.call(
            self._characteristic(uuid).subscribe(lambda data: callback(uuid, bytearray(data)))
        )

    async def write_gatt_char(self, uuid, data, response):
        await self._air.call(self._characteristic(uuid).write_value(data, response))


class Strap:
    """Samples at its own `rate` from the first request on. `script` has the fate of some frames."""

    def __init__(self, air, name, address, script=(), rate=129.0, status=0, advertises=True):
        self._script, self._rate, self._status = dict(script), rate, status
        self._sampling = self._connection = None
        self.requests = []
        properties, write = Characteristic.Properties, CharacteristicValue(write=self._take_request)
        self._control = Characteristic(CONTROL, properties.WRITE | properties.INDICATE, "WRITEABLE", write)
        self._data = Characteristic(DATA, properties.NOTIFY, "READABLE", b"")
        self._device = air.run(
            air.device(name, address, Service(SERVICE, [self._control, self._data]))
        ).result()
        data = bytes(
            AdvertisingData([(AdvertisingData.COMPLETE_LOCAL_NAME, name.encode())] if advertises else [])
        )
        options = {"advertising_interval_min": 30, "advertising_interval_max": 30}
        air.run(self._device.start_advertising(auto_restart=True, advertising_data=data, **options)).result()

    def _take_request(self, connection, request):
        self.requests.append(request)
        if request == STOP_ECG:
            self._connection = None
            return
        status = self._status if request == START_ECG else 5
        answer = self._device.indicate_subscribers(self._control, b"\xf0" + request[:2] + bytes([status, 0]))
        self._answering = asyncio.ensure_future(answer)
        if not status:
            self._connection = connection
            self._sampling = self._sampling or asyncio.ensure_future(self._sample())

    async def _sample(self):
        clock, epoch = asyncio.get_running_loop().time, 599_616_000 * 10**9
        began = clock()
        for number in range(10_000):
            end, fate = (number + 1) * FRAME, self._script.get(number)
            await asyncio.sleep(began + end / self._rate - clock())
            epoch += 10**17 * (fate == "clock set")
            samples = (value_of(n).to_bytes(3, "little", signed=True) for n in range(end - FRAME, end))
            frame = struct.pack("<BQB", 0, epoch + round(end / self._rate * 1e9), 0) + b"".join(samples)
            if fate == "hang up":
                connection, self._connection = self._connection, None
                await connection.disconnect()
            elif self._connection:
                for sent in {"lost": [], "twice": [frame, frame], "garbled": [frame[:-1]]}.get(fate, [frame]):
                    await self._device.notify_subscribers(self._data, sent)
