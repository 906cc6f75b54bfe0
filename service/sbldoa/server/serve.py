"""Runs the application under uvicorn, starts its worker processes and exits promptly."""

import asyncio
import dataclasses
import functools
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import NoReturn

import uvicorn
from threadpoolctl import threadpool_limits
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from sbldoa.errors import InputError
from sbldoa.outputs.sink import Sink
from sbldoa.server import capacity, logs
from sbldoa.server.app import create_app
from sbldoa.server.config import MAX_MESSAGE_BYTES, Config, is_loopback
from sbldoa.server.streams.own_input import OwnInput
from sbldoa.server.supervisor import BackgroundTask

# Small, so that a stuck subscriber's backlog is in its queue, where it is dropped and counted.
_SEND_BUFFER_BYTES = 1 << 16
# The longest that a thread keeps the GIL from another. Python's 5 ms would be ten blocks' time.
_SWITCH_S = 0.001

log = logging.getLogger("sbldoa")


class _WebSocketProtocol(WebSocketsSansIOProtocol):
    def shutdown(self) -> None:
        """uvicorn raises for a client that has closed but reads no more, and then saves nothing."""
        if self.transport.is_closing():
            self.transport.abort()
        else:
            super().shutdown()


def serve(config: Config, own: Sequence[OwnInput], sinks: Sequence[Sink]) -> NoReturn:
    """Serve until SIGTERM, SIGINT or SIGHUP. This process is the first worker."""
    logs.set_up(config.logs_as_json)
    # Child processes then import nothing from the current folder.
    os.environ["PYTHONSAFEPATH"] = "1"
    listener = _listen(config, shared=False)
    folder = config.state_folder  # That of the port that was asked for, which may be 0.
    config = dataclasses.replace(config, port=listener.getsockname()[1], no_state=folder is None)
    if config.workers > 1:  # The exclusive bind has shown that no other server is on the port.
        listener.close()
        listener = _listen(config, shared=True)
    shared = [dataclasses.replace(sink) for sink in sinks if sink.in_every_worker]
    workers = {
        f"worker {number}": functools.partial(_run_worker, config, shared)
        for number in range(2, config.workers + 1)
    }
    server = _server(config, own, sinks, workers)
    host = f"[{config.host}]" if ":" in config.host else config.host
    url = f"http{'s' if config.tls_cert else ''}://{host}:{config.port}/"
    details = {"url": url} | ({"state": str(folder)} if folder else {})
    log.info("Serving", extra=details)
    if config.listen and not config.token and not is_loopback(config.host):
        log.warning("Anybody who can reach this server can listen to the room; set --token")
    _run(server, listener)


def _listen(config: Config, shared: bool) -> socket.socket:
    family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
    try:
        listener = socket.create_server(
            (config.host, config.port), family=family, backlog=1024, reuse_port=shared
        )
    except (OSError, OverflowError, ValueError) as error:
        raise InputError(
            f"Cannot listen on {config.host}:{config.port} ({str(error).split(' (while')[0]}); "
            "choose another --port or --host."
        ) from None
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _server(
    config: Config,
    own: Sequence[OwnInput],
    sinks: Sequence[Sink],
    workers: Mapping[str, BackgroundTask],
) -> uvicorn.Server:
    max_files = capacity.raise_file_limit()
    options = uvicorn.Config(
        create_app(config, own, sinks, max_files, workers),
        limit_concurrency=capacity.max_connections(max_files),
        log_config=None,
        access_log=False,
        ws=_WebSocketProtocol,
        ws_max_size=MAX_MESSAGE_BYTES,
        ws_per_message_deflate=False,
        ws_ping_interval=None,  # Statuses and the audio timeout detect dead peers.
        timeout_graceful_shutdown=1,
        ssl_certfile=config.tls_cert,
        ssl_keyfile=config.tls_key,
    )
    try:
        options.load()
    except OSError as error:
        raise InputError(
            f"Cannot load --tls-cert and --tls-key ({error}); give PEM files."
        ) from None
    return uvicorn.Server(options)


def _run(server: uvicorn.Server, listener: socket.socket) -> NoReturn:
    threadpool_limits(1)
    sys.setswitchinterval(_SWITCH_S)
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:  # uvicorn raises the signal again when it is done.
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    shut_down = server.shutdown

    async def shut_down_and_leave(sockets: list[socket.socket] | None = None) -> None:
        await shut_down(sockets)
        sys.stderr.flush()
        os._exit(0)  # A normal exit would wait for threads that compile, or read a stalled pipe.

    server.shutdown = shut_down_and_leave  # type: ignore[method-assign]
    server.run([listener])
    os._exit(0 if server.should_exit and server.started else 1)


async def _run_worker(config: Config, sinks: Sequence[Sink]) -> None:
    """Run another worker process. The supervisor restarts it, and it ends with its parent."""
    process = multiprocessing.get_context("spawn").Process(target=_work, args=(config, sinks))
    process.start()
    while process.is_alive():
        await asyncio.sleep(0.5)
    raise ChildProcessError(f"The worker ended with the status {process.exitcode}.")


def _work(config: Config, sinks: Sequence[Sink]) -> None:
    logs.set_up(config.logs_as_json)
    server, parent = _server(config, (), sinks, {}), multiprocessing.parent_process()

    def end_with_parent() -> None:
        assert parent is not None
        parent.join()
        server.should_exit = True

    threading.Thread(target=end_with_parent, daemon=True).start()
    _run(server, _listen(config, shared=True))
