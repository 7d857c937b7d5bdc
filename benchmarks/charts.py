"""The charts in docs/performance.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

_MARKERS = "osD^"


def _dot_chart(series: Mapping[str, Mapping[str, float | None]], axis_label: str, path: Path, mark: float = 0) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    labels = list(next(iter(series.values())))
    figure = Figure(figsize=(7.5, 1.3 + 0.28 * len(labels)), layout="constrained")
    axes = figure.subplots()
    for marker, (name, values) in zip(_MARKERS, series.items(), strict=False):
        points = [value if value and value < math.inf else math.nan for value in values.values()]
        axes.plot(points, labels, marker, label=name)
    if mark:
        axes.axvline(mark, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel=axis_label)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "happi"}):
        figure.savefig(path, metadata={"Date": None})


def against_floor(ratios: Mapping[str, Mapping[str, float | None]], path: Path) -> None:
    _dot_chart(ratios, "time over that of the plain join (no mark: did not finish)", path, mark=1)


def by_bucket(medians: Mapping[str, Mapping[str, float]], path: Path) -> None:
    ways = next(iter(medians.values()))
    series = {way: {bucket: values[way] * 1e6 for bucket, values in medians.items()} for way in ways}
    _dot_chart(series, "median microseconds for an answer with d derivations and n facts", path)
