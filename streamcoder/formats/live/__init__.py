"""Sources that keep their own pace: pipes, sockets, serial ports and Lab Streaming Layer."""
