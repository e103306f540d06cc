"""A `for_each` state's pass over its list: which items are reused, and when all of them are in."""

from collections.abc import Sequence

from tricobbler._base.text import count, listing
from tricobbler._base.values import ErrorInfo
from tricobbler._manifest.policies import failures_allowed
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Listed
from tricobbler._plan.nodes import FanOut, Job, Node, slot_name
from tricobbler._plan.staleness import Present


def open_list(node: Node, keys: Sequence[str], present: Present, board: Board) -> FanOut:
    """Reuse the finished items that still stand, and queue the others."""

    stands = present.judge_of_parts(node.name)
    parts = node.own_parts()
    finished = {key: item for key, item in parts.items.items() if item.error is None}
    bases = ((index, key, finished[key].basis) for index, key in enumerate(keys) if key in finished)
    stale = [key for index, key, basis in bases if not stands(basis, index)]
    unlisted = sorted(finished.keys() - set(keys)) if finished else []
    failed = parts.items.keys() - finished.keys()
    parts.open_list(stale, unlisted)

    fan_out = FanOut([None] * len(keys), failures_allowed(node.policy, len(keys)))
    tried, agent_id = [], slot_name(node.policy)
    for index, key in enumerate(keys):
        if key in parts.items:
            fan_out.results[index] = parts.items[key].execution_id
            continue
        fan_out.unsettled += 1
        job = Job(node, "item", agent_id, key, index)
        if key in failed:
            tried.append(job)
        else:
            board.slots.push(job)
    for job in tried:  # They come last, or the items that halted a list would halt it again before the rest.
        board.slots.push(job)
    board.out.append(Listed(node.name, len(keys), len(keys) - fan_out.unsettled, stale, unlisted))
    return fan_out


def halt(node: Node, fan_out: FanOut, error: ErrorInfo, board: Board) -> None:
    """Start no more items. Those that are running go on, and a resume runs the rest."""
    fan_out.halted_by = error
    fan_out.unstarted = board.withdraw_items(node)
    fan_out.unsettled -= fan_out.unstarted


def failed_items(fan_out: FanOut | None) -> str | None:
    """Which items failed, in words, if any did."""
    if fan_out is None or not fan_out.failures:
        return None
    positions = listing(sorted(fan_out.failures))
    rest = f"; {fan_out.unstarted:,} more are left for a resume" if fan_out.unstarted else ""
    return f"{len(fan_out.failures)} of {count(len(fan_out.results), 'item')} failed, at index {positions}{rest}"
