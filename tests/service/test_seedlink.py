"""The replay server against EarthScope's and ObsPy's clients, and a node's source against the server."""

import asyncio
import ssl
from itertools import islice

import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.clients.seedlink.slclient import SLClient
from obspy.clients.seedlink.slpacket import SLPacket
from seedlink_client import Protocol, SeedLink

from larzeh.service.config import SourceConfig
from larzeh.service.deploy.certificates import issue_server, new_authority
from larzeh.service.monitoring import Metrics
from larzeh.service.node.batching import Batcher
from larzeh.service.node.resume import Positions
from larzeh.service.node.sources import SeedLinkSource
from larzeh.service.seedlink.client import V4_HEADER
from larzeh.service.seedlink.schedule import Playlist
from larzeh.service.seedlink.server import ReplayServer
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import decode_record
from tests.support.rig import Rig, free_port, wait_until

pytestmark = pytest.mark.slow

START_NS = 1_767_225_595 * NS  # Five seconds before a new year.
PACKETS = {
    (station, channel): Packet("XX", station, "00", channel, START_NS, 100.0, samples)
    for (station, channel), samples in zip(
        [(station, channel) for station in "AB" for channel in ("HHZ", "HHN")],
        np.random.default_rng(0).integers(-5000, 5000, (4, 1000), np.int32),
        strict=True,
    )
}


class Damaged(Playlist):
    def __getitem__(self, index):
        entry = super().__getitem__(index)
        return entry._replace(record=b"\xff" * 512) if index == 5 else entry


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


def serve(rig, kind=Playlist, **options):
    port = free_port()
    rig.run(ReplayServer(kind(PACKETS.values(), speed=1e9), **options).listen("127.0.0.1", port))
    return port


@pytest.mark.parametrize("protocol", [Protocol.V3, Protocol.V4])
def test_earthscopes_client_gets_the_selected_samples_and_resumes(rig, protocol):
    port = serve(rig)

    def collect(count, sequence=None):
        with SeedLink("127.0.0.1", port, protocol=protocol, timeout=60) as client:
            client.add_stream("XX_B", ["00HHZ"], sequence)
            return [(packet.seqnum, bytes(packet.payload)) for packet in islice(client.collect(), count)]

    first = collect(4)
    records = first + collect(6, first[-1][0])
    samples = np.concatenate([decode_record(record).samples for _, record in records])
    assert np.array_equal(samples, PACKETS["B", "HHZ"].samples)


def test_obspys_client_gets_the_selected_samples_and_resumes(rig):
    port = serve(rig)

    def collect(count, sequence=-1):
        client, got = SLClient(timeout=60), []
        client.slconn.set_sl_address(f"127.0.0.1:{port}")
        client.slconn.add_stream("XX", "A", "00HHN", sequence, None)
        while len(got) < count:
            packet = client.slconn.collect()
            assert isinstance(packet, SLPacket)
            got.append((packet.get_sequence_number(), packet.get_trace()))
        client.slconn.disconnect()
        return got

    first = collect(7)
    traces = [trace for _, trace in first + collect(3, first[-1][0])]
    assert (traces[0].id, traces[0].stats.starttime) == ("XX.A.00.HHN", UTCDateTime(ns=START_NS))
    assert np.array_equal(np.concatenate([trace.data for trace in traces]), PACKETS["A", "HHN"].samples)


def test_a_loop_carries_each_channel_on_with_no_gap():
    playlist = Playlist(PACKETS.values(), loop=True)
    packets = [decode_record(playlist[index].record) for index in range(0, 120, 4)]
    assert [packet.start_ns for packet in packets] == [START_NS + second * NS for second in range(30)]


def read(rig, drill=True, **config):
    """A node's source and the list that fills with what it takes in."""
    positions, metrics, items = Positions({}, 0, 0), Metrics(), []
    batcher = Batcher(positions, metrics, batch_s=0, max_future_s=10)
    source = SeedLinkSource(
        SourceConfig(**config), ["XX.A", "XX.B", "XX.GONE"], positions, batcher.accept, drill
    )

    async def take():
        while True:
            items.extend(await batcher.take())

    for job in (source.run(), take()):
        asyncio.run_coroutine_threadsafe(job, rig.loop)
    return source, items, metrics


@pytest.mark.parametrize("version", [3, 4])
def test_a_damaged_record_and_a_missing_station_cost_nothing_else(rig, version):
    _, items, metrics = read(rig, seedlink=f"127.0.0.1:{serve(rig, Damaged, versions=[version])}")
    wait_until(lambda: len(items) >= 39, "the records", 30)
    assert len({item.record for item in items}) == len(items) == 39
    assert metrics.registry.get_sample_value("larzeh_rejected_total", {"reason": "malformed"}) == 1


def test_a_server_that_never_answers_gives_way_to_the_backup(rig):
    held = []
    mute = rig.run(asyncio.start_server(lambda _, writer: held.append(writer), "127.0.0.1", 0))
    addresses = [f"127.0.0.1:{port}" for port in (mute.sockets[0].getsockname()[1], serve(rig))]
    source, items, _ = read(rig, seedlink=addresses[0], backup=addresses[1], connect_timeout_s=1)
    wait_until(lambda: len(items) == 40, "the records")
    assert held and source.server == addresses[1]


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(("selector", "count"), [("HH", 40), ("00.HH?", 40), ("*Z", 20), ("BH?", 0)])
def test_a_selector_brings_its_channels_or_the_source_is_at_fault(rig, version, selector, count):
    source, items, _ = read(rig, seedlink=f"127.0.0.1:{serve(rig, versions=[version])}", channels=[selector])
    wait_until(lambda: not source.problem and len(items) == count, "the records", 30)
    assert source.fault is None if count else "it has sent no record" in source.fault


def test_a_live_node_refuses_a_recording(rig):
    source, items, _ = read(rig, drill=False, seedlink=f"127.0.0.1:{serve(rig)}")
    wait_until(lambda: "set drill: true" in source.problem, "the refusal")
    assert not items


class Scripted:
    """A server that accepts every command, notes them, sends three records and hangs up."""

    def __init__(self, rig, version, tls=None):
        self.version, self.sessions = version, []
        self.port = (
            rig.run(asyncio.start_server(self.serve, "127.0.0.1", 0, ssl=tls)).sockets[0].getsockname()[1]
        )
        playlist = Playlist([PACKETS["A", "HHZ"]], speed=1e9)
        self.records = [playlist[index].record for index in range(3)]

    async def serve(self, reader, writer):
        commands = []
        while (command := (await reader.readline()).decode().strip()) not in ("END", ""):
            commands.append(command)
            writer.write(
                f"SeedLink v{self.version}.0\r\nTest\r\n".encode() if command == "HELLO" else b"OK\r\n"
            )
        self.sessions.append(commands)
        for number, record in enumerate(self.records, 10):
            v4 = V4_HEADER.pack(b"SE", b"2D", len(record), number, 4) + b"XX_A"
            writer.write((v4 if self.version == 4 else b"SL%06X" % number) + record)
        await writer.drain()
        writer.close()


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        (3, ["SELECT !HNE", "DATA 00000D 2025,12,31,23,59,57"]),
        (4, ["SELECT !*_H_N_E", "DATA 13 2025-12-31T23:59:5"]),
    ],
)
def test_a_source_resumes_by_number_and_by_its_last_records_start_as_ringserver_needs(rig, version, expected):
    server = Scripted(rig, version)
    read(rig, seedlink=f"127.0.0.1:{server.port}", channels=["!HNE"])
    wait_until(lambda: len(server.sessions) > 1, "a second connection")
    asked = [command for command in server.sessions[1] if command.startswith(("SELECT", "DATA"))][:2]
    assert [command[: len(start)] for command, start in zip(asked, expected, strict=True)] == expected


def test_a_tls_source_trusts_its_ca_and_without_one_names_the_key(rig, tmp_path):
    authority = new_authority()
    own = issue_server(authority, ["127.0.0.1"])
    (tmp_path / "ca.pem").write_bytes(authority.certificate_pem)
    (tmp_path / "server.pem").write_bytes(own.key_pem + own.certificate_pem)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    address = f"127.0.0.1:{Scripted(rig, 4, context).port}"
    source, _, _ = read(rig, seedlink=address, tls=True)
    wait_until(lambda: "`ca`" in source.problem, "the refusal")
    _, items, _ = read(rig, seedlink=address, ca=tmp_path / "ca.pem")
    wait_until(lambda: items, "the records")
