"""The web process. It lives as long as its pipe to the centre."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection
from typing import Any

import uvicorn

from larzeh.web.app import create_app, server_config
from larzeh.web.host.options import Options
from larzeh.web.host.rpc import CentreLink
from larzeh.web.routes import cap, fdsn, monitoring, operator, pages, public
from larzeh.web.state import Board

# Each write to a viewer gives up the global lock. Winning it back from a thread that is busy with a
# query takes this long, and Python's default of 5 ms would add seconds over hundreds of viewers.
SWITCH_INTERVAL_S = 20e-6
_NICENESS = 10
"""When the processors are all busy, the next alert comes before the crowd that watches the last."""


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        return nullcontext()  # A graceful stop would wait for feeds, which never end.


def serve(options: Options, listener: socket.socket, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the centre, which then ends this process.
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    _allow_many_sockets()
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    asyncio.run(_run(options, listener, pipe))


async def _run(options: Options, listener: socket.socket, pipe: Connection) -> None:
    board = Board(options, CentreLink(pipe))
    routers = (module.router for module in (public, cap, fdsn, monitoring, operator, pages))
    config = server_config(create_app(board, *routers))
    await board.start()
    gc.freeze()  # A full collection of the imported modules would stall the feed.
    await asyncio.gather(_Server(config).serve([listener]), board.follow())


def _allow_many_sockets() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
