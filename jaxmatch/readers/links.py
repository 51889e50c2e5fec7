"""The other names that links within an HDF5 file give its datasets. None is followed out of it."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.extras import require

_MOST_LINKS = 16
"""Soft links followed in one path. It is HDF5's own default limit, and ends any loop."""


class ExternalLinkError(InputError):
    """A path leads into another file."""


def followed(group: Any, path: str) -> Any:
    """The group or dataset at a path, or None if there is none. Raises `ExternalLinkError`."""
    h5py = require("h5py", "hdf5")
    item, steps, links = group.file if path.startswith("/") else group, path.split("/"), 0
    # A step at a time, since h5py would open any file that a link on the way names.
    while steps:
        if (step := steps.pop(0)) in ("", "."):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            raise ExternalLinkError(
                f"{path!r} is a link to another file, {link.filename!r}: search that file"
            )
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif link is None or (links := links + 1) > _MOST_LINKS:
            return None
        else:
            item = item.file if link.path.startswith("/") else item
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
    """Map each path that reaches one of these datasets through one link to its key among them."""
    groups = {file: ""}
    file.visititems(
        lambda path, item: groups.update({item: f"{path}/"} if hasattr(item, "keys") else {})
    )
    paths = {dataset: path for path, dataset in datasets.items()}
    found = {}
    for group, prefix in groups.items():
        for name, item in members(group) if not prefix.startswith("#") else ():
            if item in paths:
                found[prefix + name] = paths[item]
            elif (target := groups.get(item)) is not None and target != f"{prefix}{name}/":
                within = (path for path in datasets if path.startswith(target))
                found |= {f"{prefix}{name}/{path[len(target) :]}": path for path in within}
    return {alias: path for alias, path in found.items() if alias not in datasets}
