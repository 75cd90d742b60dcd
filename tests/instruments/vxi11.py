"""An emulator's VXI-11 port: as much of the core channel as a VISA library needs to ask and be answered.

There is no port mapper, so the resource names the port, as PyVISA-py allows.
"""

import contextlib
import re
import socket
import socketserver
import struct
import threading
import time

from drivers.emulators.server import LOOPBACK

CREATE_LINK, WRITE, READ = 10, 11, 12
_CALL_HEADER = struct.Struct(">10I")  # with empty credentials
_LAST_FRAGMENT = 1 << 31
_LARGEST_WRITE = 1024
_TIMED_OUT = 15
_END_OF_MESSAGE = 4


class Vxi11Server(socketserver.ThreadingTCPServer):
    """Passes each message on to `bench`. With `bare_replies`, only the END flag ends a reply."""

    daemon_threads = True

    def __init__(self, bench, *, bare_replies=False):
        super().__init__((LOOPBACK, 0), _Link)
        self.bench, self.bare_replies = bench, bare_replies
        self.clients = []
        self.config = bench.config.replace(resource=f"TCPIP::{LOOPBACK},{self.server_address[1]}::INSTR")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.hang_up()
        self.server_close()

    def hang_up(self):
        for client in self.clients:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)


class _Link(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.server.clients.append(self.request)
        self.unread = b""
        with contextlib.suppress(OSError):
            while mark := self.rfile.read(4):
                call = self.rfile.read(int.from_bytes(mark, "big") & ~_LAST_FRAGMENT)
                number, _, _, _, _, procedure, *_ = _CALL_HEADER.unpack_from(call)
                accepted = struct.pack(">6I", number, 1, 0, 0, 0, 0)
                reply = accepted + self._result(procedure, call[_CALL_HEADER.size :])
                self.wfile.write(struct.pack(">I", _LAST_FRAGMENT | len(reply)) + reply)

    def _result(self, procedure, arguments):
        """Each begins with its error number."""
        if procedure == CREATE_LINK:
            return struct.pack(">4I", 0, 1, 0, _LARGEST_WRITE)
        if procedure == WRITE:
            *_, size = struct.unpack_from(">5I", arguments)
            for message in re.findall(r"[^\r\n]+", arguments[20 : 20 + size].decode("ascii")):
                self.unread += self.server.bench.respond(message)
            return struct.pack(">2I", 0, size)
        if procedure == READ:
            _, _, timeout_ms = struct.unpack_from(">3I", arguments)
            return self._read(timeout_ms)
        return struct.pack(">I", 0)

    def _read(self, timeout_ms):
        if not self.unread:
            time.sleep(timeout_ms / 1000)
            return struct.pack(">3I", _TIMED_OUT, 0, 0)
        line, end, self.unread = self.unread.partition(b"\n")
        data = line.rstrip() if self.server.bare_replies else line + end
        return struct.pack(">3I", 0, _END_OF_MESSAGE, len(data)) + data + bytes(-len(data) % 4)
