"""Live sources: pipes, sockets, serial ports, Lab Streaming Layer, pushed samples and the simulator."""
