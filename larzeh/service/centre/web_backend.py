"""What the web views ask of a centre. Every method runs on the centre's event loop, so alerts wait for it."""

import time
from contextlib import suppress
from typing import Any

from larzeh.errors import InputError, LarzehError
from larzeh.service.bus import subjects
from larzeh.service.bus.connection import BUS_ERRORS
from larzeh.service.bus.status import Question
from larzeh.service.bus.waveform_buffer import NodeAnswer
from larzeh.service.centre.main import CentreService
from larzeh.service.config import select_codes

_ASK_S = 3.0
_STAGES = ("record filling", "to the node", "forwarding", "picking", "bus", "locating", "packet to alert")
_MAX_DELAYS = 1000


class WebBackend:
    def __init__(self, service: CentreService) -> None:
        self._service = service
        self.cancel, self.mute, self.lock = service.cancel, service.mute, service.catalogue.lock
        self._codes: dict[tuple[str, ...], list[str]] = {}

    def metrics(self) -> bytes:
        return self._service.metrics.text()

    def status(self) -> dict[str, Any]:
        service, settings = self._service, self._service.centre.settings
        nodes = service.nodes.living()
        node_of = {
            code: name for name, node in nodes.items() if node.send == "picks" for code in node.stations
        }
        stations = service.station_status()
        stages = {stage: list(service.metrics.recent_s.get(stage, ())) for stage in _STAGES}
        for node in nodes.values():
            for stage in node.stages.keys() & stages.keys():
                stages[stage] += node.stages[stage]
        now_ns = time.time_ns() if service.on_wall_clock else service.centre.now_ns or time.time_ns()
        return {
            "now_ns": now_ns,
            "exercise": settings.exercise,
            "problems": service.health.blocking,
            "warnings": service.health.degraded + service.health.network,
            "nodes": self._nodes(),
            "min_stations": settings.policy.min_stations,
            "stations": [station | {"node": node_of.get(station["code"].upper())} for station in stations],
            "sites": [site._asdict() for site in settings.sites],
            "stages": {stage: delays_s[:_MAX_DELAYS] for stage, delays_s in stages.items() if delays_s},
            **self._centres(),
        }

    def _nodes(self) -> list[dict[str, Any]]:
        return [
            node.status.model_dump(include={"send", "spool_depth", "dropped"})
            | {"name": name, "stations": len(node.status.stations), "silent": node.is_silent}
            | {"problems": node.status.problems + node.status.station_problems}
            | {"heard_s": round(time.monotonic() - node.heard_s, 2)}
            for name, node in self._service.nodes.known.items()
        ]

    def _centres(self) -> dict[str, Any]:
        centres, now_s = self._service.centres, time.monotonic()
        everyone = {centres.name: (centres.own, now_s)} | centres.others
        living = centres.living()
        leaders: dict[tuple[str, ...], str] = {}
        for name in [*living, *everyone]:
            leaders.setdefault(tuple(everyone[name][0].cluster), name)
        rows = []
        for name, (status, heard_s) in everyone.items():
            leader = leaders[tuple(status.cluster)]
            role = "silent" if name not in living else "active" if name == leader else "standby"
            rows.append({"name": name, "cluster": leader, "role": role, "heard_s": round(now_s - heard_s, 2)})
        clusters = [{"name": name, "stations": self._select(patterns)} for patterns, name in leaders.items()]
        return {"centres": rows, "clusters": clusters}

    def _select(self, patterns: tuple[str, ...]) -> list[str]:
        if patterns not in self._codes:
            self._codes[patterns] = []
            with suppress(LarzehError):  # Another centre may have stations that this one's file lacks.
                self._codes[patterns] = select_codes(self._service.stations, patterns)
        return self._codes[patterns]

    async def waveforms(self, code: str, start_ns: int, end_ns: int) -> NodeAnswer:
        service, code, data = self._service, code.upper(), None
        if code not in service.stations:
            raise InputError("no such station; write it as NET.STA")
        if client := service.bus.client:
            question = Question(start_ns=start_ns, end_ns=end_ns).model_dump_json().encode()
            with suppress(*BUS_ERRORS):
                data = (await client.request(subjects.ask(code), question, _ASK_S)).data
        return NodeAnswer(data, service.catalogue.picks(start_ns, end_ns, station=code))
