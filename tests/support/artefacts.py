"""Simulated faults of instruments: sines, sweeps, ringing and steps, staggered over a network's own noise."""

from dataclasses import replace

import numpy as np

from larzeh.times import NS

KINDS = "sine", "sweep", "ringing", "step", "ringing on a step"
SECONDS, START_S = 45, 20


def artefact(kind, after_s, rng):
    """One shape with a peak of about 1, which starts when `after_s` passes 0."""
    hz, length_s = np.exp(rng.uniform(np.log(0.3), np.log(12))), rng.uniform(3, 20)
    elapsed_s = np.maximum(after_s, 0)
    on = (after_s >= 0) & (after_s < length_s)
    if kind == "sine":
        return on * np.sin(2 * np.pi * hz * elapsed_s)
    if kind == "sweep":
        last_hz = np.exp(rng.uniform(np.log(0.3), np.log(12)))
        return on * np.sin(2 * np.pi * elapsed_s * (hz + (last_hz - hz) * elapsed_s / length_s / 2))
    if kind == "ringing":
        return np.sin(2 * np.pi * hz * elapsed_s) * np.exp(-4 * elapsed_s / length_s)
    if kind == "ringing on a step":
        ringing = np.sin(2 * np.pi * hz * elapsed_s) * np.exp(-4 * elapsed_s / length_s)
        return (after_s >= 0) * (ringing + rng.uniform(0.2, 1) * np.exp(-elapsed_s / rng.uniform(3, 30)))
    return on * np.exp(-elapsed_s / rng.choice([1, 10, 1000]))


def quiet(packets, seconds=12, length_s=SECONDS):
    """Each channel's first seconds, mirrored to length, from one common start."""
    firsts = {(p.station, p.location, p.channel): p for p in sorted(packets, key=lambda p: -p.start_ns)}
    start_ns = min(packet.start_ns for packet in packets) // NS * NS
    return [
        replace(
            p, start_ns=start_ns, samples=np.resize(np.r_[noise, noise[::-1]], round(length_s * p.rate_hz))
        )
        for p in firsts.values()
        if len(noise := p.samples[: round(seconds * p.rate_hz)])
    ]


def with_faults(noise, seed):
    """Some of the stations get one kind of fault, each a little after the last. Gives the kind too."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    codes = sorted({packet.station for packet in noise})
    faulty = rng.permutation(codes)[: rng.integers(4, len(codes) + 1)]
    delays_s = dict(zip(faulty, rng.uniform(0.1, 1.2) * np.arange(len(faulty)), strict=True))
    counts, packets = 10 ** rng.uniform(3, 6), []
    for packet in noise:
        if packet.station in delays_s:
            after_s = np.arange(len(packet.samples)) / packet.rate_hz - START_S - delays_s[packet.station]
            added = counts * artefact(kind, after_s, np.random.default_rng([seed, 1]))
            packet = replace(packet, samples=(packet.samples + added).round().astype(np.int32))
        packets.append(packet)
    return kind, packets
