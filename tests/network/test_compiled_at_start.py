"""Compiling takes seconds, and loading compiled code tenths, so neither may wait for an earthquake."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# It needs a process of its own, in which no other test has loaded anything.
PROGRAM = """
import sys
from numba.core.dispatcher import Dispatcher
import pytest
from larzeh.network.messages.alert import Alert
from larzeh.network.centre import Centre
from larzeh.network.node import Node
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets
from larzeh.pickers.registry import load_picker
from larzeh.waveforms.reading import in_chunks

def loaded():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("larzeh")]
    functions = {each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)}
    return {(each.__name__, signature) for each in functions for signature in each.signatures}

start_ns, stations = 1_767_225_600 * 10**9, scatter_stations(12, 35.7, 51.4, 80)
packets = simulate_packets(stations, [Earthquake(start_ns + 15 * 10**9, 35.7, 51.4, 10, 6.0)], start_ns, 90)
node, centre = Node(load_picker("stream"), stations), Centre(stations)
before = loaded()
news = [each for chunk in in_chunks(packets, 1.0) for each in centre.handle(node.feed(chunk))]
centre.station_status()
assert before and any(isinstance(each, Alert) and each.observations for each in news)
assert loaded() == before, loaded() - before
"""


def test_a_node_and_a_centre_have_all_their_compiled_code_before_the_first_packet():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
