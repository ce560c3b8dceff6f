"""A node's SDS archive, against ObsPy's reader."""

import random
import resource
import signal
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.clients.filesystem.sds import Client

from larzeh.archive.inputs import sds
from larzeh.errors import UsageError
from larzeh.service.config import ArchiveConfig
from larzeh.service.node import archive as archive_module
from larzeh.service.node.archive import Archive
from larzeh.service.node.batching import Item
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import pack

START_NS = 1_767_225_570 * NS  # Half a minute before a new year.
DAY_NS = 86_400 * NS
WHOLE = Packet(
    "XX", "A", "", "HHZ", START_NS, 100.0, np.random.default_rng(0).integers(-99, 99, 6000, np.int32)
)


def items(whole=WHOLE):
    packets = [whole.part(first, first + 100) for first in range(0, 6000, 100)]
    return [Item("XX.A", packet, packet.last_ns, *pack(packet), 0) for packet in packets]


ITEMS = items()


@pytest.fixture
def start(tmp_path):
    return lambda name="node", **limits: Archive(ArchiveConfig(folder=tmp_path, **limits), name)


def write(archive, some):
    archive.add(some)
    archive.write()


def files(folder):
    return sorted(folder.glob("*/*/*/*/*"))


def assert_whole(folder):
    first = UTCDateTime(ns=START_NS)
    (trace,) = Client(str(folder)).get_waveforms("XX", "A", "", "HHZ", first, first + 60)
    assert trace.stats.starttime == first and np.array_equal(trace.data, WHOLE.samples)
    assert [path.stat().st_size for path in files(folder)] == [30 * 512] * 2
    (packet,) = sds.read_window([folder], "XX.A", START_NS + 5 * NS, START_NS + 55 * NS)
    assert packet.start_ns == START_NS + 5 * NS and np.array_equal(packet.samples, WHOLE.samples[500:5500])


@pytest.mark.parametrize("seed", range(3))
def test_late_and_repeated_records_are_each_kept_once_across_restarts(start, tmp_path, seed):
    sent = random.Random(seed).sample(ITEMS * 2, 120)
    for first in range(0, 120, 40):
        archive = start()
        write(archive, sent[first : first + 20])
        write(archive, sent[first + 20 : first + 40])
    assert_whole(tmp_path)


def test_a_window_of_a_file_in_order_is_read_without_going_through_it(start, tmp_path, monkeypatch):
    write(start(), ITEMS)
    monkeypatch.delattr(sds, "read_packets")
    assert_whole(tmp_path)
    assert sds.read_window([tmp_path], "XX.B", START_NS, START_NS + NS) == []


@pytest.mark.parametrize("kept", [0, 10])
@pytest.mark.parametrize("left", [ITEMS[10].record[:200], bytes(4096)], ids=["half a record", "zeros"])
def test_what_a_crash_left_at_a_files_end_is_cut_off(start, tmp_path, left, kept):
    write(start(), ITEMS[:10])
    (path,) = files(tmp_path)
    path.write_bytes(path.read_bytes()[: kept * 512] + left)
    write(start(), ITEMS)
    assert_whole(tmp_path)


def test_a_full_disk_damages_no_file_and_the_records_wait(start, tmp_path):
    archive, before = start(), resource.getrlimit(resource.RLIMIT_FSIZE)
    write(archive, ITEMS[:10])
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, before[1]))
    try:
        write(archive, ITEMS[10:])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [path.stat().st_size for path in files(tmp_path)] == [10 * 512]
    assert archive.problems() == ["the archive cannot be written: File too large"]
    archive.write()
    assert not archive.problems()
    assert_whole(tmp_path)


@pytest.mark.parametrize(
    ("limits", "kept"), [({"days": 2}, ["003", "004", "005"]), ({"gb": 7e-5}, ["004", "005"])]
)
def test_the_oldest_days_go_first(start, tmp_path, limits, kept):
    archive = start(**limits)
    for day in range(5):
        write(archive, items(replace(WHOLE, start_ns=START_NS + 60 * NS + day * DAY_NS)))
    assert [path.name[-3:] for path in files(tmp_path)] == kept
    assert archive.bytes == len(kept) * 60 * 512 and not archive.problems()


def test_a_day_too_large_for_the_bound_is_a_problem(start, tmp_path):
    archive = start(gb=1e-5)
    write(archive, ITEMS[30:40])
    write(archive, ITEMS[40:])
    assert files(tmp_path)[0].stat().st_size == 10 * 512 and "raise archive.gb" in archive.problems()[0]


def test_the_last_of_a_disk_is_left_for_the_spool(start, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=1e9, free=4e7))
    write(archive := start(), ITEMS)
    assert not files(tmp_path) and "its disk is nearly full" in archive.problems()[0]


def test_a_disk_that_hangs_holds_up_nobody_and_memory_is_bounded(start, monkeypatch):
    is_stuck, release = threading.Event(), threading.Event()
    monkeypatch.setattr(archive_module, "_append_whole", lambda *_: (is_stuck.set(), release.wait(60)))
    monkeypatch.setattr(archive_module, "_MAX_HELD_RECORDS", 100)
    archive = start()
    with archive.writing():
        archive.add(ITEMS)
        assert is_stuck.wait(60)
        for _ in range(3):
            archive.add(ITEMS)
        assert archive.problems() == ["60 records could not be archived"]
        release.set()


def test_another_writers_archive_is_never_pruned(start, tmp_path):
    write(start(), ITEMS)
    with pytest.raises(UsageError, match="not this node's"):
        start("other")
    (tmp_path / ".written-by-node").unlink()
    with pytest.raises(UsageError, match="not this node's"):
        start()


def test_codes_that_would_leave_the_folder_are_dropped(start, tmp_path):
    archive = start()
    write(archive, [ITEMS[0]._replace(packet=replace(WHOLE, channel="../.."))])
    assert archive.dropped == 1 and [path.name for path in tmp_path.iterdir()] == [".written-by-node"]
