"""A minimal WebSocket client (RFC 6455), so that a load costs its generator next to nothing."""

import asyncio
import base64
import os
import struct


def binary_message(payload):
    """Return it framed. A client must mask its messages, and a key of zeros changes no byte."""
    if len(payload) < 1 << 16:
        return struct.pack("!BBH4x", 0x82, 0x80 | 126, len(payload)) + payload
    return struct.pack("!BBQ4x", 0x82, 0x80 | 127, len(payload)) + payload


class Socket(asyncio.Protocol):
    """`on_frame` gets the `seq` of each frame. `opened` is done with the first message."""

    def __init__(self, on_frame):
        self.opened = asyncio.get_running_loop().create_future()
        self._on_frame, self._unread, self._has_header = on_frame, b"", False

    def data_received(self, data):
        data, at = self._unread + data, 0
        if not self._has_header and (end := data.find(b"\r\n\r\n")) >= 0:
            self._has_header, at = True, end + 4
        while self._has_header and len(data) >= at + 10:
            start, size = at + 2, data[at + 1]
            if size >= 126:
                start += 2 if size == 126 else 8
                size = int.from_bytes(data[at + 2 : start])
            if start + size > len(data):
                break
            if data.startswith(b'{"type":"frame","seq":', start):
                self._on_frame(int(data[start + 22 : data.index(b",", start + 22)]))
            elif not self.opened.done():
                self.opened.set_result(None)
            at = start + size
        self._unread = data[at:]


async def connect(server, path, on_frame=None):
    """Return the transport of a socket under /v1/streams, once its first message has come."""
    loop = asyncio.get_running_loop()
    transport, socket = await loop.create_connection(
        lambda: Socket(on_frame), "127.0.0.1", server.port
    )
    transport.write(
        f"GET /v1/streams/{path} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n"
        "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
        f"Sec-WebSocket-Key: {base64.b64encode(os.urandom(16)).decode()}\r\n\r\n".encode()
    )
    await asyncio.wait_for(socket.opened, 60)
    return transport
