from dataclasses import replace

from larzeh.network.node import Node
from larzeh.network.simulator import scatter_stations, simulate_packets
from larzeh.picks import Pick, Sensor
from larzeh.service.node.backlog import Overlap
from larzeh.service.node.resume import Checkpoint, Position
from larzeh.times import NS

ANNOUNCED = Pick(Sensor("XX", "S000", "", "HN"), "P", 2 * NS, 3 * NS, "fickle", status="provisional")
WITHDRAWN = replace(ANNOUNCED, status="withdrawn", announced_ns=ANNOUNCED.time_ns)


class Fickle:
    name, rate_hz, warm_up_s, delay_s = "fickle", 100.0, 0.0, 0.0

    def feed(self, blocks):
        return [ANNOUNCED, WITHDRAWN]

    def flush(self, sensor):
        return []


def test_a_backlog_withdraws_a_pick_that_the_killed_run_may_have_announced():
    stations = scatter_stations(1, 35, 52, 10)
    for resumes, statuses in (False, set()), (True, {"withdrawn"}):
        node = Node(Fickle(), stations, resumes=resumes)
        sent = [each for s in (0, 10) for each in node.feed(simulate_packets(stations, [], s * NS, 10))]
        assert {each.status for each in sent if isinstance(each, Pick)} == statuses
    overlap = Overlap({"XX.S000": Checkpoint(Position("", 0, 0), NS, 0)}, 20, 5)
    assert overlap.lets_through(WITHDRAWN, "XX.S000", is_live=False)
    assert not overlap.lets_through(WITHDRAWN, "XX.S000", is_live=True)
