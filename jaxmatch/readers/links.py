"""Follow the links within an HDF5 file, which give its datasets other names.

A link to another file is never followed. Groups and datasets here are h5py's.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require

_MAX_SOFT_LINKS = 16
"""Soft links followed in one path. It is HDF5's own default limit, and ends any loop."""


class ExternalLinkError(InputError):
    """A path leads into another file."""


def followed(group: Any, path: str) -> Any:
    """Return the group or dataset at a path from `group`, or None if there is none.

    Raises:
        ExternalLinkError: The path leads into another file.
    """
    h5py = require("h5py", "hdf5")
    item = group.file if path.startswith("/") else group
    steps = path.split("/")
    soft_links = 0
    # A step at a time, since h5py would open any file that a link on the way names.
    while steps:
        step = steps.pop(0)
        if step in ("", "."):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise ExternalLinkError(
                f"{path!r} is a link to another file, {link.filename!r}: search that file"
            )
        if isinstance(link, h5py.HardLink):
            item = item[step]
            continue
        soft_links += 1
        if soft_links > _MAX_SOFT_LINKS:
            return None
        if link.path.startswith("/"):
            item = item.file
        steps = link.path.split("/") + steps
    return item


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield each name in a group, and what it leads to within the file."""
    for name in group:
        try:
            item = followed(group, name) if isinstance(name, str) else None
        except ExternalLinkError:
            continue
        if item is not None:
            yield name, item


def aliases(file: Any, datasets: Mapping[str, Any]) -> dict[str, str]:
    """Return a map from each other path that one link gives a dataset to its key in `datasets`."""
    prefixes = _group_prefixes(file)
    paths = {dataset: path for path, dataset in datasets.items()}
    found = {}
    for group, prefix in prefixes.items():
        if prefix.startswith("#"):  # MATLAB's own groups, such as "#refs#".
            continue
        for name, item in members(group):
            if item in paths:
                found[prefix + name] = paths[item]
            elif (target := prefixes.get(item)) is not None and target != f"{prefix}{name}/":
                # A link to a group gives another path to every dataset below that group.
                within = (path for path in datasets if path.startswith(target))
                found |= {f"{prefix}{name}/{path.removeprefix(target)}": path for path in within}
    return {alias: path for alias, path in found.items() if alias not in datasets}


def _group_prefixes(file: Any) -> dict[Any, str]:
    """Return a map from each group to its path with a final slash, which is "" for the root."""
    prefixes = {file: ""}

    def note(path: str, item: Any) -> None:
        if hasattr(item, "keys"):
            prefixes[item] = f"{path}/"

    file.visititems(note)
    return prefixes
