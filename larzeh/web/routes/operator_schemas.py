"""What the operator's routes give, for their documentation."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from larzeh.web.schemas import EventView, Place


class StationView(Place):
    code: str
    name: str | None
    node: str | None
    clusters: list[str]
    state: Literal["live", "late", "suspect", "silent", "muted"]
    fault: str | None
    fault_detail: str | None
    delay_s: float | None
    gaps: int | None
    spool_depth: int | None
    intensity: float | None


class StageView(BaseModel):
    name: str
    median_ms: float | None
    p99_ms: float | None


class NetworkView(BaseModel):
    stations: list[StationView]
    stages: list[StageView]
    nodes: list[dict[str, Any]] = Field(description="name, stations, spool_depth, problems, silent, heard_s")
    clusters: list[dict[str, Any]] = Field(description="name, stations, live")
    centres: list[dict[str, Any]] = Field(description="name, cluster, role, heard_s")
    problems: list[str] = Field(description="What keeps the network from warning")
    warnings: list[str]


class Series(BaseModel):
    start_ms: int
    step_ms: float
    values: list[float | None]


class TraceView(Series):
    channel: str
    scale: float = Field(description="What a value of 1 stands for")
    unit: str


class WaveformsView(BaseModel):
    window_ms: tuple[int, int]
    channels: list[TraceView]
    curves: dict[Literal["event", "P", "S"], Series]
    picks: list[dict[str, Any]] = Field(description="phase, time_ms, status, probability")


class ArrivalView(BaseModel):
    station: str
    phase: str
    time: str
    residual_s: float
    distance_km: float
    azimuth_deg: float
    magnitude: float | None


class DetailView(BaseModel):
    event: EventView
    history: list[dict[str, Any]] = Field(description="Each solution, oldest first")
    arrivals: list[ArrivalView]
    section: dict[str, Any] = Field(description="traces, and the travel times of P and S")


class LoggedAlert(BaseModel):
    id: str
    version: int
    kind: Literal["alert", "update", "cancel"]
    issued: str
    time: str
    latitude: float
    longitude: float
    magnitude: float | None
    region: str
    reason: str
    deliveries: list[dict[str, Any]] = Field(description="receiver, state, attempts, time, detail")


class LoggedAction(BaseModel):
    kind: Literal["mute", "unmute", "cancel"]
    target: str
    time: str
    operator: str
    reason: str = Field(description="The operator's private note")
    public_reason: str | None = None


class LogView(BaseModel):
    alerts: list[LoggedAlert]
    actions: list[LoggedAction]
