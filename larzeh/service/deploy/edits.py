"""Keeps a copy of any file that a person changed in a deployment, if deploying again replaces it."""

import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from larzeh.files import atomic_path
from larzeh.results import sha256_of

log = logging.getLogger(__name__)


@contextmanager
def keeping_edits(output: Path) -> Iterator[None]:
    """The copies go under `authority/`, since they may hold keys and are for no other machine."""
    record, kept = output / "authority/written.json", output / "authority/replaced"
    written = json.loads(record.read_bytes()) if record.exists() else {}
    before = hashes(output)
    copies = {
        name: kept / f"{name}.{digest[:8]}".replace("/", "-")
        for name, digest in before.items()
        if written.get(name) != digest
    }
    copies = {name: copy for name, copy in copies.items() if not copy.exists()}
    kept.mkdir(0o700, exist_ok=True)
    for name, copy in copies.items():
        shutil.copy(output / name, copy)
    yield
    after = hashes(output)
    for name, copy in copies.items():
        if after.get(name) == before[name]:
            copy.unlink()
        else:
            log.warning("%s may have been edited, so a copy of it is kept as %s", output / name, copy)
    with atomic_path(record) as scratch:
        changed = {name: digest for name, digest in after.items() if digest != before.get(name)}
        scratch.write_text(json.dumps(written | changed, indent=1))


def hashes(output: Path) -> dict[str, str]:
    """The SHA-256 of each part's files, by their paths. Any folder but a deployment's has none."""
    paths = [*output.glob("*/*"), *output.glob("*/stations/*")] if (output / "authority").is_dir() else []
    return {
        path.relative_to(output).as_posix(): sha256_of(path)
        for path in paths
        if path.is_file() and path.parent != output / "authority"
    }
