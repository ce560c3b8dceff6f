"""The JetStream streams: making them, and reading one in order."""

import asyncio
import json
import uuid
from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import NamedTuple

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import Error as NatsError
from nats.js import api
from nats.js.errors import NotFoundError

from larzeh.network.messages import MAX_BYTES, MAX_STATION_BYTES
from larzeh.service.bus import subjects
from larzeh.service.config import StoreConfig
from larzeh.times import to_datetime

MAX_RECORD_BYTES = 1 << 16
RETRY_S = 0.25
_HEADER_BYTES = 1024
_ALERTS_BYTES = 64 << 20
_MESSAGES_PER_SUBJECT = 100_000
_BATCH = 500
_PULL_S = 2


class Stored(NamedTuple):
    sequence: int
    time_ns: int
    """When the server stored it."""
    message: Msg


async def ensure_streams(client: Client, store: StoreConfig) -> None:
    jetstream = client.jetstream()
    for config in _stream_configs(store):
        try:
            await jetstream.stream_info(str(config.name))
        except NotFoundError:
            await jetstream.add_stream(config)


def _stream_configs(store: StoreConfig) -> list[api.StreamConfig]:
    age_s = store.days * 86400
    common = api.StreamConfig(
        max_age=age_s,
        duplicate_window=min(store.deduplication_s, age_s),
        num_replicas=store.replicas,
        deny_delete=True,
        deny_purge=True,
    )
    alerts = replace(
        common,
        name=subjects.ALERT_STREAM,
        subjects=[subjects.LEDGER],
        max_bytes=_ALERTS_BYTES,
        max_msg_size=MAX_BYTES + _HEADER_BYTES,
    )
    picks = replace(
        common,
        name=subjects.PICK_STREAM,
        subjects=[subjects.ACTIONS, *(subjects.station("*.*", kind) for kind in subjects.STORED_TYPES)],
        max_bytes=int(store.picks_mb * 1e6),
        max_msg_size=MAX_STATION_BYTES + _HEADER_BYTES,
        max_msgs_per_subject=_MESSAGES_PER_SUBJECT,
    )
    waveforms = replace(
        common,
        name=subjects.WAVEFORM_STREAM,
        subjects=[subjects.waveform("*")],
        max_bytes=int(store.waveforms_mb * 1e6),
        max_msg_size=MAX_RECORD_BYTES + _HEADER_BYTES,
    )
    # In memory, since a disk that syncs every message could not take a large network's shaking.
    shaking = replace(
        common,
        name=subjects.SHAKING_STREAM,
        subjects=[subjects.station("*.*", "shaking")],
        storage=api.StorageType.MEMORY,
        max_bytes=int(store.shaking_mb * 1e6),
        max_msg_size=MAX_STATION_BYTES + _HEADER_BYTES,
    )
    return [alerts, picks, waveforms, shaking]


async def follow(
    client: Client, stream: str, *, subject: str | None = None, since_ns: int = 0
) -> AsyncGenerator[tuple[list[Stored], bool], None]:
    """Batches of messages in order, each with whether the reader has now caught up.

    If the server skips a message or stops answering, it raises, and the caller starts again from the
    time of the last one that it had.
    """
    name = uuid.uuid4().hex
    config = api.ConsumerConfig(
        name=name,
        filter_subject=subject,
        ack_policy=api.AckPolicy.NONE,
        mem_storage=True,
        num_replicas=1,
        inactive_threshold=30,
        deliver_policy=api.DeliverPolicy.BY_START_TIME,
        opt_start_time=to_datetime(since_ns),
    )
    info = await client.jetstream().add_consumer(stream, config)
    yield [], not info.num_pending
    arrived: asyncio.Queue[Msg] = asyncio.Queue()
    inbox = client.new_inbox()
    subscription = await client.subscribe(inbox, cb=arrived.put)
    pull = json.dumps({"batch": _BATCH, "expires": _PULL_S * 10**9}).encode()
    delivered = owed = 0
    try:
        while True:
            if not owed:
                await client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}", pull, reply=inbox)
                owed = _BATCH
            async with asyncio.timeout(5 * _PULL_S):
                messages = [await arrived.get()]
            messages += [arrived.get_nowait() for _ in range(arrived.qsize())]
            batch, pending = [], 0
            for message in messages:
                if not message.reply:
                    _expect_expiry(message)
                    owed = 0
                    continue
                sequence, number, time_ns, pending = _position(message)
                delivered, owed = delivered + 1, owed - 1
                if number != delivered:
                    raise NatsError("the stream skipped a message")
                batch.append(Stored(sequence, time_ns, message))
            yield batch, not pending
    finally:
        if client.is_connected:
            await subscription.unsubscribe()


def _expect_expiry(message: Msg) -> None:
    headers = message.headers or {}
    if headers.get("Status") != "408":
        raise NatsError(f"the stream stopped ({headers.get('Description', 'no responder')})")


def _position(message: Msg) -> tuple[int, int, int, int]:
    """Stream sequence, consumer sequence, time and messages pending, from either form of reply subject."""
    tokens = message.reply.split(".")
    sequence, number, time_ns, pending = map(int, tokens[5:9] if len(tokens) == 9 else tokens[7:11])
    return sequence, number, time_ns, pending
