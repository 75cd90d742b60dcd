"""Questions and answers over one VISA resource, kept in step.

Instruments answer in order. So after any doubt the link is opened again and asks for the identity:
whatever arrives before that is a late reply, and is dropped.
"""

import contextlib
import math
import re
import time
from collections.abc import Iterator
from typing import Any

from drivers.lockin import ConnectionLostError, InstrumentError
from drivers.visa.config import VisaConfig
from drivers.visa.profile import Framing, Profile

_QUIET_S = 0.1
_LONGEST_REPLY = 4096
_BLANKS = " \t\r\n\0"


class BadReplyError(ConnectionLostError):
    """A reply was missing or made no sense. The link is in step again."""


class _TimeoutError(Exception):
    pass


class Link:
    """`status` holds the bits that followed replies, on an interface that sends them, until it is reset."""

    def __init__(self, config: VisaConfig, profile: Profile) -> None:
        self._config = config
        self._profile = profile
        self._resource: Any = None
        self.identity = ""
        self.status = 0
        if not config.resource:
            raise InstrumentError("No instrument is named: set visa.resource, such as GPIB0::8::INSTR.")
        framings = [f for f in profile.framing if re.search(f.resource, config.resource, re.IGNORECASE)]
        if not framings:
            raise InstrumentError(
                f"The {profile.name} profile does not cover the interface of {config.resource}: "
                "use another interface, or add a [[framing]] table to a copy of the profile."
            )
        # The reply port is a setting, so it is changed only if the instrument is otherwise silent.
        attempts = [(f, None) for f in framings] + [(f, f.reply_port) for f in framings if f.reply_port]
        for self.framing, reply_port in attempts:
            if self._open(reply_port):
                return
        raise ConnectionLostError(
            f"{config.resource} does not answer {profile.identity.query}: check the address, the cable and "
            "the profile. On RS-232, check the baud rate, the reply port and the CR that ends each reply."
        )

    def ask(self, query: str, count: int = 1, *, after: str = "", limit: float = math.inf) -> list[float]:
        """The `count` numbers that answer `query`, each smaller than `limit`. `after` is sent first."""
        try:
            reply = self._exchange(query, after)
        except _TimeoutError:
            problem = f"did not answer {query} within {self._config.timeout_s:g} s"
        else:
            # The identity of a 7270 is itself a number.
            with contextlib.suppress(ValueError):
                numbers = [float(field) for field in re.split(r"\s*[,;]\s*|\s+", reply)]
                if reply != self.identity and len(numbers) == count and all(abs(n) < limit for n in numbers):
                    return numbers
            problem = f"answered {query} with {reply[:60]!r}"
        if not self._open():
            raise ConnectionLostError(f"The {self._profile.name} {problem}, and has gone silent.")
        raise BadReplyError(f"The {self._profile.name} {problem}: check the cable and the profile.")

    def close(self) -> None:
        # The resource manager is shared, and clear() never returns on a socket that the peer has closed.
        resource, self._resource = self._resource, None
        if resource is not None:
            with contextlib.suppress(Exception):
                resource.close()

    def _open(self, reply_port: str | None = None) -> bool:
        """Open afresh and identify. False if the instrument is silent."""
        self.close()
        self._resource = _open_resource(self._config, self.framing)
        try:
            if reply_port:
                self._send(reply_port)
            self._send(self._profile.identity.query)
            self.identity = self._await_identity()
            self._drain()
        except _TimeoutError:
            self.close()
            return False
        return True

    def _await_identity(self) -> str:
        """Skip greetings, late replies and another program's leftovers."""
        heard = ""
        deadline = time.monotonic() + 2 * self._config.timeout_s
        with contextlib.suppress(_TimeoutError):
            while time.monotonic() < deadline:
                reply = self._receive()
                if re.search(self._profile.identity.expect, reply):
                    return reply
                heard = reply or heard
        if not heard or self.identity:
            raise _TimeoutError
        self.close()
        raise InstrumentError(
            f"{self._config.resource} answers {heard[:80]!r}, so it is no {self._profile.name}: "
            "choose its own profile, or check the address."
        )

    def _drain(self) -> None:
        """The identity just heard may itself have been a late reply, with ours still to come."""
        self._resource.timeout = 1000 * min(_QUIET_S, self._config.timeout_s)
        deadline = time.monotonic() + self._config.timeout_s
        with contextlib.suppress(_TimeoutError):
            while time.monotonic() < deadline:
                self._receive()
        self._resource.timeout = 1000 * self._config.timeout_s

    def _exchange(self, query: str, after: str) -> str:
        if not after:
            self._send(query)
        elif self.framing.writes_are_answered:
            self._send(after)
            self._receive()
            self._send(query)
        elif self._config.resource.upper().endswith("SOCKET"):
            # As two packets, the second would wait some 40 ms for the first to be acknowledged.
            self._send(after + self.framing.write_end + query)
        else:
            self._send(after)
            self._send(query)
        return self._receive()

    def _send(self, command: str) -> None:
        with self._translated():
            self._resource.write_raw((command + self.framing.write_end).encode("ascii"))

    def _receive(self) -> str:
        with self._translated():
            reply = self._resource.read_bytes(_LONGEST_REPLY, break_on_termchar=True)
            if self.framing.status_bytes:
                self.status |= self._resource.read_bytes(self.framing.status_bytes)[0]
        return str(reply.decode("ascii", "replace").strip(_BLANKS))

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        import pyvisa

        if self._resource is None:
            raise ConnectionLostError(f"The link to {self._config.resource} is closed: connect again.")
        try:
            yield
        except (pyvisa.Error, OSError, EOFError) as error:
            if getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout:
                raise _TimeoutError from error
            self.close()
            raise ConnectionLostError(
                f"The link to {self._config.resource} failed: check the address, and that the instrument "
                f"is on. VISA said: {error}"
            ) from error


def _open_resource(config: VisaConfig, framing: Framing) -> Any:
    import pyvisa

    try:
        manager = pyvisa.ResourceManager("" if config.backend == "auto" else f"@{config.backend}")
    except (OSError, ValueError) as error:
        raise InstrumentError(
            "No VISA library could be loaded: install one such as NI-VISA, or set visa.backend to py."
        ) from error
    timeout_ms = round(1000 * config.timeout_s)
    try:
        resource: Any = manager.open_resource(config.resource, open_timeout=timeout_ms)
        resource.timeout, resource.read_termination = timeout_ms, framing.read_end
        if isinstance(resource, pyvisa.resources.SerialInstrument):
            resource.baud_rate = config.baud_rate
    except Exception as error:  # PyVISA-py raises a bare Exception for a host that it cannot reach.
        raise ConnectionLostError(
            f"Cannot open {config.resource}: check the address, such as GPIB0::8::INSTR or "
            f"TCPIP::192.168.1.5::50000::SOCKET, and the interface's driver. VISA said: {error}"
        ) from error
    return resource
