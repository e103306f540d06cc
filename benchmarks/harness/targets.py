"""The speed targets, and whether the medians meet them."""

from collections.abc import Iterator
from typing import NamedTuple

from harness.cases import all_cases
from harness.rounds import Result


class Verdict(NamedTuple):
    target: str
    measured: str = ""
    verdict: str = "not measured"


def _verdict(target: str, measured: str, is_met: bool) -> Verdict:
    return Verdict(target, measured, "met" if is_met else "missed")


def _ratio(ours: Result, other: Result, most: float) -> Verdict:
    bound = "less than" if most == 1 else f"at most {most:g} times"
    target = f"{ours.case.name} takes {bound} {other.case.name}"
    if ours.is_over:
        return _verdict(target, f"over {ours.case.limit} s", False)
    if (seconds := ours.median()) is None or (base := other.median()) is None:
        return Verdict(target)
    return _verdict(target, f"{seconds / base:.3f}×", seconds < base if most == 1 else seconds <= most * base)


def _under(ours: Result, figure: str, most: float) -> Verdict:
    target = f"{ours.case.name} stays under {most:g} {figure}"
    value = ours.median(figure)
    return Verdict(target) if value is None else _verdict(target, f"{round(value, 3):.4g} {figure}", value < most)


def _beats(ours: Result, peers: list[Result], most: float) -> Verdict:
    target = f"{ours.case.name} takes under {most:g} times the fastest peer that saves"
    known = [peer for peer in peers if peer.median() or peer.is_over]
    if (seconds := ours.median()) is None or not known:
        return Verdict(target)
    best = min(known, key=lambda peer: peer.median() or peer.case.limit)
    ratio = seconds / (best.median() or best.case.limit)
    measured = f"{'under ' * best.is_over}{ratio:.2f}× {best.case.contender}"
    if (best.is_over and ratio >= most) or (len(known) < len(peers) and ratio < most):
        return Verdict(target, f"{measured}; only {sum(bool(peer.median()) for peer in peers)} peers have a figure")
    return _verdict(target, measured, ratio < most)


def _verdicts(named: dict[str, Result]) -> Iterator[Verdict]:
    for group in ("chain-1000", "fan-out-1000", "fan-out-10000"):
        peers = [result for result in named.values() if result.case.group == group and result.case.peer == "saves"]
        for contender in ("tricobbler", "tricobbler-for_each"):
            if ours := named.get(f"{group}/{contender}"):
                yield _ratio(ours, named[f"{group}/floor"], 2)
                yield _beats(ours, peers, 1)
                synced = named[f"{group}/{contender}-fsync"]
                yield _beats(synced, peers, 0.7)
                if group != "chain-1000":
                    yield _ratio(synced, ours, 1.5)
    yield _ratio(named["items/100000"], named["items/10000"], 12)
    yield _under(named["items/100000"], "peak MB", 400)
    yield _ratio(named["instances/instances"], named["instances/items"], 1.5)
    yield _ratio(named["cache/hits"], named["cache/no-op"], 2)
    yield _ratio(named["cache-size/tenfold"], named["cache-size/small"], 1.2)
    yield _under(named["large-results/tricobbler"], "peak MB", 300)
    yield _under(named["disk/tricobbler"], "MB on disk", 550)
    yield _ratio(named["last-results/4000"], named["last-results/1000"], 5)
    yield _under(named["deadline/bytes"], "seconds", 0.1)
    yield _under(named["deadline/records"], "seconds", 0.1)
    for group in ("reopen", "reopen-cli"):
        yield _ratio(named[f"{group}/status"], named[f"{group}/run"], 1)
        yield _ratio(named[f"{group}/resume"], named[f"{group}/run"], 1)
    yield _ratio(named["manifest/tricobbler"], named["manifest/yaml"], 2)
    yield _ratio(named["import/tricobbler"], named["import/langgraph"], 0.2)
    yield _ratio(named["def-chain/def"], named["def-chain/async"], 2)
    yield _ratio(named["def-fan-out/def"], named["def-fan-out/async"], 2)
    yield _ratio(named["process/attempt"], named["process/interpreter"], 1)
    yield _ratio(named["process/pandas"], named["process/interpreter"], 1)
    yield _ratio(named["ceiling/dask"], named["ceiling/process"], 1.5)
    yield _ratio(named["chat/tricobbler"], named["chat/openai"], 1.2)


def judge(results: list[Result]) -> list[Verdict]:
    """A verdict on each target whose own case was chosen."""
    chosen = {result.case.name: result for result in results}
    named = {case.name: Result(case) for case in all_cases(quick=False)} | chosen
    return [verdict for verdict in _verdicts(named) if verdict.target.split()[0] in chosen]
