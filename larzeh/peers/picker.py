"""SeisBench's models as Larzeh's pickers and detectors, run by torch."""

import torch

from larzeh.models.running import as_function
from larzeh.peers.network import Peer
from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import ModelSpec
from larzeh.pickers.windows import Network


def open_peer(
    name: str, threads: int, device: Device, as_detector: bool = False
) -> tuple[ModelSpec, Network]:
    """Any peer can be a detector: a window's probability is then the top of its event curve."""
    peer = Peer(name, as_detector)
    torch.set_num_threads(threads)
    return peer.spec, as_function(peer, device)
