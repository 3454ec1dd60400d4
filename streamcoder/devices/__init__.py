"""Live sources, and the simulator.

live.py                         what every device shares: stalls, reopening, and the time
links.py, link_source.py        pipes, sockets and serial ports, whose text lines.py turns into samples
lsl.py, polar.py                devices with protocols of their own
stamped.py                      losses that the device's own stamps show
arrivals.py, device_clock.py    losses that only the times of arrival show
push.py, simulator.py           samples without a device
"""
