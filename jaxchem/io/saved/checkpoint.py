"""A study's running sums on disk, as JSON."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ..atomic import replacing

_KIND, _VERSION = "jaxchem study checkpoint", 3
_ONE_SPECIES = "0.1.0", "0.2.0", "0.3.0"  # releases that recorded `BLLS()` with that count


class Saved(NamedTuple):
    cells: list[dict[str, Any]]  # those begun so far
    release: str  # whose solvers gave their first replicates


def write(path: Path, settings: dict[str, Any], saved: Saved) -> None:
    content = {"format": _KIND, "version": _VERSION, "settings": settings, **saved._asdict()}
    with replacing(path) as file:
        file.write(json.dumps(content).encode())


def read(path: Path, settings: dict[str, Any]) -> Saved | None:
    """None if there is no file yet."""
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        is_checkpoint, version = content["format"] == _KIND, int(content["version"])
        saved, cells = dict(content["settings"]), list(content["cells"])
        release = "0.1.0" if version == 1 else str(content["release"])
    except (ValueError, KeyError, TypeError):
        is_checkpoint = False
    if not is_checkpoint:
        raise ValueError(f"{path} is no checkpoint of a study: choose another file")
    if version > _VERSION:
        raise ValueError(f"{path} has format {version}, from a newer jaxchem: upgrade to resume it")
    for name, value in json.loads(json.dumps(settings)).items():
        as_then = json.loads(json.dumps(value).replace('"BLLS()"]', '"BLLS(species=1)"]'))
        if saved.get(name) not in (value, as_then if release in _ONE_SPECIES else value):
            raise another_study(path, f"its {name} was {saved.get(name)}, not {value}")
    return Saved(cells, release)


def another_study(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is the checkpoint of another study: {cause}. Choose another file")
