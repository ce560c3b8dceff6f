import ast
import asyncio
import logging
import re
import sqlite3
import time
from pathlib import Path

import pytest

import larzeh
from larzeh.errors import UsageError
from larzeh.service.bus import subjects
from larzeh.service.bus.streams import ensure_streams
from larzeh.service.config import StoreConfig
from larzeh.service.node import publisher as publisher_module
from larzeh.service.node.publisher import Publisher
from larzeh.service.node.resume import Positions
from larzeh.service.node.spool import Envelope, Spool
from larzeh.times import NS
from tests.support.rig import wait_until


def envelope(number, essential=True):
    subject = subjects.station("XX.A", "pick")
    return Envelope(0, "XX.A", subject, f"{number:04}", b"%d" % number, number * NS, 0, essential)


def spooled(path, envelopes, max_bytes=10**6):
    async def fill():
        publisher = Publisher(spool)
        for each in envelopes:
            publisher.put(each)
        await publisher.save({})
        return publisher

    spool = Spool(path, max_bytes)
    publisher = asyncio.run(fill())
    spool.close()
    return publisher


def test_a_full_spool_drops_provisional_news_first_and_says_what_it_dropped(tmp_path, caplog):
    envelopes = [envelope(number, essential=number % 2 == 0) for number in range(10, 30)]
    with caplog.at_level(logging.ERROR):
        publisher = spooled(tmp_path / "spool", envelopes, max_bytes=8 * envelopes[0].size)
    assert [int(kept.payload) for kept in Spool(tmp_path / "spool", 10**6).newest(99)] == [*range(14, 30, 2)]
    (said,) = caplog.records
    assert (publisher.dropped, said.station, said.messages, said.essential) == (12, "XX.A", 12, 2)
    assert (said.first, said.last) == ("1970-01-01T00:00:10.000000Z", "1970-01-01T00:00:29.000000Z")


def test_a_live_pick_goes_ahead_of_the_backlog_which_then_follows_whole(rig, monkeypatch):
    (rig.folder / "stations.csv").write_text("station,latitude,longitude\nXX.A,35,52\n")
    rig.deploy(rig.folder / "stations.csv")
    rig.start("nats")
    rig.run(ensure_streams(rig.connect("main"), StoreConfig()))
    heard = rig.listen(subjects.station("XX.A"), "main")
    an_hour_ago_ns = time.time_ns() - 3600 * NS
    with monkeypatch.context() as patch:
        patch.setattr(publisher_module.time, "time_ns", lambda: an_hour_ago_ns)
        spooled(rig.folder / "spool", map(envelope, range(350)))

    publisher = Publisher(Spool(rig.folder / "spool", 10**6))
    publisher.restore()
    publisher.put(envelope(999))
    asyncio.run_coroutine_threadsafe(publisher.session(rig.connect("node")), rig.loop)
    wait_until(
        lambda: publisher.backlog == 0 and publisher.confirmed >= 351 and len(heard) >= 351, "the backlog"
    )
    assert list(dict.fromkeys(number for _, number in heard)) == [999, *range(350)]


def test_a_damaged_spool_is_set_aside_and_a_newer_or_busy_one_is_refused(tmp_path):
    path = tmp_path / "spool.sqlite"
    path.write_bytes(b"not a database" * 100)
    spool = Spool(path, 10**6)
    assert spool.checkpoints() == {}
    assert [aside.read_bytes()[:14] for aside in tmp_path.glob("*.damaged-*")] == [b"not a database"]
    with pytest.raises(UsageError, match="in use by another node"):
        Spool(path, 10**6).open()
    spool.close()
    newer = sqlite3.connect(path)
    newer.execute("PRAGMA user_version = 2")
    newer.close()
    with pytest.raises(UsageError, match="version 2 is newer"):
        Spool(path, 10**6).open()


def test_a_restart_goes_back_far_enough_to_warm_the_picker_up():
    positions = Positions({}, settle_s=20, rewind_s=30)
    for second in range(200):
        positions.advance("XX.A", "HHZ", "server", second, second * NS, (second + 1) * NS - 1)
    (position, settled_ns, _) = positions.checkpoints()["XX.A"]
    assert settled_ns == 180 * NS - 1
    assert 147 <= position.sequence <= 149 and position.time_ns == (position.sequence + 1) * NS - 1
    assert positions.current("XX.A").sequence == 199


@pytest.mark.slow
def test_no_statement_needs_a_newer_sqlite_than_station_computers_have():
    """What SQLite's release notes list after 3.34, which RHEL 9 has."""
    newer = re.compile(
        r"\bRETURNING\b|ON CONFLICT\s+DO UPDATE|DROP COLUMN|\bMATERIALIZED\b|\)\s*STRICT\b|->>|unixepoch\("
        r"|(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM|string_agg\(|octet_length\("
    )
    sources = (path.read_text() for path in Path(larzeh.__file__).parent.rglob("*.py"))
    trees = [ast.parse(source) for source in sources if re.search("SELECT|INSERT|CREATE TABLE", source)]
    texts = [str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    assert len(trees) >= 3 and not [text for text in texts if newer.search(text)]
