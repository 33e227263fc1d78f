"""Bringing the contents of an older saved file up to today's format, one version at a time."""

from collections.abc import Callable

import numpy as np

from ..io.archive import VERSION, Archive


def _from_1(old: Archive) -> Archive:
    """Version 1 knew of one limit, that of ν, and did not record how it read its formulas."""
    manifest = dict(old.manifest)
    arrays = dict(old.arrays)
    manifest["terms"] = [
        [part, term] for part, terms in manifest["terms"].items() for term in terms
    ]
    manifest["old_rules"] = None  # loading finds out by comparing the two readings
    if manifest["kind"] == "fit":
        at_limit = manifest.pop("df_at_limit")
        arrays["boundary"] = np.array([at_limit and p == "family" for p, _ in manifest["terms"]])
    return old._replace(manifest=manifest, arrays=arrays)


def _from_2(old: Archive) -> Archive:
    """Version 2 did not record the order of labels, and had other rules for events and for `||`."""
    model = old.manifest["model"] | {"orders": {}}
    # Loading finds out which of those rules the result was fitted by.
    return old._replace(manifest=old.manifest | {"model": model, "old_meanings": True})


_STEPS: dict[int, Callable[[Archive], Archive]] = {1: _from_1, 2: _from_2}


def migrated(archive: Archive) -> Archive:
    """The same result in the current format."""
    for version in range(archive.manifest["version"], VERSION):
        archive = _STEPS[version](archive)
    return archive
