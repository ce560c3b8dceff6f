"""STEAD's and SeisBench's metadata under one set of column names."""

from pathlib import Path

import pandas as pd


def read_metadata(path: Path) -> tuple[pd.DataFrame, bool]:
    raw = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])

    def text(name):
        return raw[name] if name in raw else pd.Series(index=raw.index, dtype="str")

    def number(name):
        return text(name).astype(float)

    return pd.DataFrame(
        {
            "name": text("trace_name"),
            "key": text("trace_name"),
            "split": text("split"),
            "event": text("source_id").fillna(text("trace_name")),
            "station": text("station_network_code").fillna("") + "." + text("station_code").fillna(""),
            "collection": text("trace_collection"),
            "is_noise": text("trace_category") == "noise",
            "p_sample": number("trace_p_arrival_sample"),
            "s_sample": number("trace_s_arrival_sample"),
            "magnitude": number("source_magnitude"),
            "distance_km": number("path_ep_distance_km"),
            "snr_db": number("trace_snr_db"),
            "rate_hz": number("trace_sampling_rate_hz"),
            "components": text("trace_component_order"),
        }
    ), False
