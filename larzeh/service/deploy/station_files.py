"""A node's share of the station files. Reading a whole network's StationXML would outweigh the node."""

import copy
from collections.abc import Collection, Sequence
from pathlib import Path
from xml.etree import ElementTree

from larzeh.waveforms.stations import station_files

_NAMESPACE = "{http://www.fdsn.org/xml/station/1}"


class StationFiles:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = {path: _StationFile(path) for path in station_files(paths)}

    def write_share(self, folder: Path, codes: Collection[str]) -> str:
        """Write what these stations need into a part's folder, and give its name there."""
        shares = {path: share for path, file in self._files.items() if (share := file.share(codes))}
        if len(self._files) == 1:
            ((path, share),) = shares.items()
            (folder / (name := f"stations{path.suffix.lower()}")).write_bytes(share)
            return name
        (folder / "stations").mkdir(exist_ok=True)
        for earlier in (folder / "stations").glob("[0-9][0-9][0-9][0-9][0-9]-*"):
            earlier.unlink()
        for number, (path, share) in enumerate(shares.items()):  # The numbers keep their order.
            (folder / "stations" / f"{number:05}-{path.name}").write_bytes(share)
        return "stations"


class _StationFile:
    def __init__(self, path: Path) -> None:
        self._content = path.read_bytes()
        self._root: ElementTree.Element | None
        try:
            self._root = ElementTree.fromstring(self._content)
        except (ElementTree.ParseError, ValueError):
            self._root = None

    def share(self, codes: Collection[str]) -> bytes:
        """StationXML with only these NET.STA codes. With no codes, or in another format, the whole file.

        It is empty if the file has none of them.
        """
        if self._root is None or self._root.find(f"{_NAMESPACE}Network") is None or not codes:
            return self._content
        root, wanted = copy.copy(self._root), set(codes)
        root[:] = [child for child in root if child.tag != f"{_NAMESPACE}Network"]
        for whole in self._root.iterfind(f"{_NAMESPACE}Network"):
            network = copy.copy(whole)
            network[:] = [
                child
                for child in whole
                if child.tag != f"{_NAMESPACE}Station"
                or f"{whole.get('code', '').strip()}.{child.get('code', '').strip()}".upper() in wanted
            ]
            root.append(network)
        if root.find(f"{_NAMESPACE}Network/{_NAMESPACE}Station") is None:
            return b""
        return ElementTree.tostring(root, "utf-8", xml_declaration=True)
