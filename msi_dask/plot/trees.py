"""Hierarchies of segments, regions or ions."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from msi_dask.errors import InputError
from msi_dask.plot import canvas
from msi_dask.plot.colors import palette
from msi_dask.plot.layout import tree_layout

_MOST_NAMES = 120


class _Tree(NamedTuple):
    parent: np.ndarray
    height: np.ndarray
    scale: str
    names: dict[int, str]
    colors: dict[int, int]
    """The label whose colour a node has."""


def tree(result: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """The dendrogram of a hierarchy, or of `group_ions` by average linkage.

    Segments and ion groups are marked in the colours that `segments` and `similarity` give them.
    """
    held = set(result.data_vars) if isinstance(result, xr.Dataset) else set()
    if not ("linkage" in held or {"parent", "height"} <= held):
        raise InputError(
            "Expected a hierarchy, as from md.bisecting_kmeans, md.spectral_hierarchy or "
            'md.group_ions(method="average_linkage").'
        )
    small = result.drop_dims("x", errors="ignore").compute()
    parent, height, scale, names, colors = (_merges if "linkage" in held else _splits)(small)
    across, below = tree_layout(parent), np.flatnonzero(parent >= 0)
    leaves = np.setdiff1d(np.arange(len(parent)), parent)
    ax = canvas.one_axes(ax, float(np.clip(0.11 * len(leaves) + 1, 5, 13)), 3.6)
    elbows = [
        [(across[node], height[node]), (across[node], height[up]), (across[up], height[up])]
        for node, up in zip(below, parent[below], strict=True)
    ]
    ax.add_collection(LineCollection(elbows, colors="0.25", linewidths=0.9, zorder=1))
    marked, table = list(colors), palette(max(colors.values(), default=0) + 1) / 255
    area = min(60, 1500 / len(leaves))
    ax.scatter(across[marked], height[marked], area, table[list(colors.values())], zorder=2)
    named = [node for node in names if len(names) <= _MOST_NAMES]
    turn = 90 if max(map(len, names.values()), default=0) > 2 else 0
    ax.set_xticks(across[named], [names[node] for node in named], size=7, rotation=turn)
    ax.autoscale_view()
    ax.set_ylabel(scale)
    ax.tick_params(axis="x", length=0)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return canvas.figure_of(ax)


def _merges(groups: xr.Dataset) -> _Tree:
    linkage, group = groups["linkage"].values, groups["group"]
    n = group.size
    parent = np.full(2 * n - 1, -1)
    parent[linkage[:, :2].astype(int)] = np.arange(n, 2 * n - 1)[:, None]
    names = {ion: f"{mz:.2f}" for ion, mz in enumerate(group[group.dims[0]].values)}
    height = np.r_[np.zeros(n), linkage[:, 2]]
    return _Tree(parent, height, "Distance", names, dict(enumerate(group.values.tolist())))


def _splits(found: xr.Dataset) -> _Tree:
    parent = found["parent"].values
    colors = {int(node): label for label, node in enumerate(np.asarray(found.get("leaf", [])))}
    names = {node: str(label) for node, label in colors.items()}
    if "members" in found:
        members = found["members"].transpose("node", ...)
        mz = members[members.dims[1]].values
        for node in np.setdiff1d(np.arange(len(parent)), parent):
            ions = mz[members.values[node]]
            more = f" +{len(ions) - 1}" * (len(ions) > 1)
            names[node] = f"{ions[0]:.2f}{more}" if len(ions) else ""
    return _Tree(parent, found["height"].values, "Height", names, colors)
