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
    packets = simulate_packets(stations, [], 0, 10)
    live, backlog = (
        {
            each.status
            for each in Node(Fickle(), stations, resumes=resumes).feed(packets)
            if isinstance(each, Pick)
        }
        for resumes in (False, True)
    )
    assert (live, backlog) == (set(), {"withdrawn"})
    overlap = Overlap({"XX.S000": Checkpoint(Position("", 0, 0), NS, 0)}, 20, 5)
    assert overlap.lets_through(WITHDRAWN, "XX.S000", is_live=False)
    assert not overlap.lets_through(WITHDRAWN, "XX.S000", is_live=True)
