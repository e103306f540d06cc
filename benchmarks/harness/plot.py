"""The plot: a panel of bars for the chain and for each fan-out."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from harness.rounds import Result

_COLOURS = {
    "floor": "#444444",
    "tricobbler": "#0072b2",
    "tricobbler, fsync: always": "#8ec6e8",
    "peer that saves": "#e69f00",
    "peer that saves nothing": "#c4c4c4",
}


def _kind(result: Result) -> str:
    case = result.case
    if case.peer:
        return f"peer that {case.peer}"
    if case.contender == "floor":
        return "floor"
    return "tricobbler, fsync: always" if "fsync" in case.options else "tricobbler"


def _length(result: Result) -> float:
    return result.median() or result.case.limit


def draw(groups: list[list[Result]], path: Path) -> None:
    figure = Figure(figsize=(8, 0.6 + 2.7 * len(groups)), layout="constrained")
    for axes, group in zip(figure.subplots(len(groups), squeeze=False).flat, groups):
        shown = sorted((result for result in group if result.median() or result.is_over), key=_length)
        bars = axes.barh(
            [result.case.contender for result in shown],
            [_length(result) for result in shown],
            color=[_COLOURS[_kind(result)] for result in shown],
        )
        labels = [f"over {_length(result)} s" if result.is_over else f"{_length(result):.3g} s" for result in shown]
        axes.bar_label(bars, labels, padding=3, fontsize=9)
        axes.set_title(group[0].case.title, loc="left", fontsize=11, fontweight="bold")
        axes.invert_yaxis()
        axes.margins(x=0.12, y=0.02)
        axes.tick_params(length=0, labelsize=9, labelbottom=False)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    handles = [Patch(color=colour, label=kind) for kind, colour in _COLOURS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
