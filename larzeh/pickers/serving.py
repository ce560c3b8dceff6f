"""One process runs a model on the card for its workers, which spend their cores on everything else.

Arrays travel pickled over a Unix socket, in a folder that only this user can enter.
"""

import pickle
import socket
import socketserver
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import ModelFile, open_model

CAN_SERVE = hasattr(socket, "AF_UNIX")
# Enough for one call's copies to overlap another's kernels. Each more would only take the card's memory.
_CALLS_AT_ONCE = 3
_POLL_S = 0.02
# The first protocol that writes an array without copying it.
_PROTOCOL = 5


@contextmanager
def serving(file: ModelFile) -> Iterator[str]:
    """Run the model for every `ServedModel` that has the address yielded."""

    class Call(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            # A worker may die in the middle of a call, and then its job is done again.
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                running = card.submit(file.run, *pickle.load(self.rfile))
                pickle.dump(running.exception() or running.result(), self.wfile, _PROTOCOL)

    # ONNX Runtime keeps CUDA handles for each thread, so the same few threads make all the calls.
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(_CALLS_AT_ONCE) as card:
        address = str(Path(folder, "model"))
        with socketserver.ThreadingUnixStreamServer(address, Call) as server:
            server.socket.listen(socket.SOMAXCONN)
            thread = threading.Thread(target=server.serve_forever, args=[_POLL_S], daemon=True)
            thread.start()
            try:
                yield address
            finally:
                server.shutdown()
                thread.join()


@dataclass(frozen=True)
class ServedModel(ModelFile):
    """A model that another process runs. Its own session is on the CPU, and only describes the graph."""

    address: str = ""

    @classmethod
    def open(cls, model: str, device: Device, address: str) -> "ServedModel":
        return cls(**vars(replace(open_model(model), device=device)), address=address)

    @property
    def can_keep_state(self) -> bool:
        return False

    def run(self, outputs: list[str], inputs: dict[str, Any]) -> Any:
        with socket.socket(socket.AF_UNIX) as link, link.makefile("rwb") as stream:
            link.connect(self.address)
            pickle.dump((outputs, inputs), stream, _PROTOCOL)
            stream.flush()
            answer = pickle.load(stream)
        if isinstance(answer, Exception):
            raise answer
        return answer
