import asyncio
import re

from larzeh.network.messages.alert import Alert
from larzeh.web.live.feed import KEPT_ALERTS, Feed


def alert(version):
    return Alert("quake", version, "update", 0, 0, 35.0, 52.0, 10.0, 5.0, 4, 3.0, True)


def heard_by_a_slow_viewer(happen):
    async def listen():
        feed = Feed(lambda alert: alert.version)
        frames = feed.stream(None, lambda: {"alerts": []})
        await anext(frames)
        happen(feed)
        return re.findall(r"event: (\w+)\ndata: (.*)", (await anext(frames)).decode())

    return asyncio.run(listen())


def test_an_older_status_never_follows_an_alert_and_denies_it():
    def happen(feed):
        feed.set_status({"alerts": []})
        feed.add(alert(1))

    assert heard_by_a_slow_viewer(happen) == [("status", '{"alerts":[]}'), ("alert", "1")]


def test_a_slow_viewer_gets_the_newest_alerts_once_and_in_order():
    def happen(feed):
        for version in [*range(1, KEPT_ALERTS + 51), 7]:
            feed.add(alert(version))

    assert [int(data) for _, data in heard_by_a_slow_viewer(happen)] == list(range(51, KEPT_ALERTS + 51))
