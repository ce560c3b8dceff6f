from larzeh.network.centre import Centre
from larzeh.network.messages.station import Heartbeat
from larzeh.network.simulator import truth
from larzeh.picks import Pick
from larzeh.times import NS
from tests.support.drills import (
    START_NS,
    STATIONS,
    alerts,
    play,
)


def run(sent, stations=STATIONS, chosen=None):
    centre = Centre(stations, chosen)
    news = play(centre, sent)
    return centre.catalogue.events(withdrawn=True)[::-1], alerts(news)


def without_s(sent):
    return [(t, m) for t, m in sent if not (isinstance(m, Pick) and m.phase == "S")]


def p_times_s(source, stations):
    return {station: (truth(source, station).p_ns - START_NS) / NS for station in stations}


def only_p(sent):
    return [(t, m) for t, m in without_s(sent) if not isinstance(m, Heartbeat)]
