"""`repeat`: a job's rounds, which of them are reused, and when there have been enough.

One job goes round the steps `work` and `judge`; a question's work is to `ask` and then to take the `answer`. However
the loop ends, a last attempt without an agent gives the outcome, and rests on every round.
"""

from msgspec.structs import replace

from tricobbler._base.basis import NO_BASIS
from tricobbler._base.ledger import Part, round_key
from tricobbler._base.text import count
from tricobbler._base.values import ErrorInfo
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Evaluate, Evaluated, Finished, Reset, Start
from tricobbler._plan.nodes import Job, Loop, Node
from tricobbler._plan.staleness import Present


def repeats(job: Job) -> bool:
    """Whether a job works in rounds."""
    return job.node.policy.repeat is not None and (job.loop is not None or job.role in ("agent", "item", "answer"))


class Rounds:
    """Takes the jobs that `repeats` picks, each time that one has a slot or has finished a step."""

    def __init__(self, board: Board, present: Present) -> None:
        self._board = board
        self._present = present

    def launch(self, job: Job) -> None:
        """Take the loop's next step."""
        node, board = job.node, self._board
        loop = job.loop = job.loop or Loop(job.part)
        if job.role == "fault":  # Its question could not be asked, or was not answered in time.
            loop.step, loop.error, loop.rests = "conclude", job.error, NO_BASIS
        if loop.step == "work":
            self._reuse_or_drop(job, loop)
        job.part = loop.base if loop.step == "conclude" else round_key(loop.base, loop.number)
        if loop.step in ("ask", "judge"):
            board.evaluate(
                job, Evaluate(node.name, node.told, job.part, job.item, loop.number, loop.previous, loop.result)
            )
            return
        start = Start(node.name, board.next_attempt(job), "conclude", job.part, node.told, job.item, rests=loop.rests)
        if loop.step == "conclude":
            start = replace(start, error=loop.error, previous=loop.result or loop.previous, rounds=loop.ended)
        else:
            assert job.role != "evaluate"
            start = replace(start, role=job.role, round=loop.number, previous=loop.previous)
        board.start(job, start)

    def _reuse_or_drop(self, job: Job, loop: Loop) -> None:
        node = job.node
        finished = self._finished_round(node, loop.base, loop.number)
        if finished is not None and self._present.why_stale(node.name, finished.basis, index=job.item) is None:
            loop.step, loop.result, loop.is_reused = "judge", finished.execution_id, True
            loop.ended = loop.number + 1
            return
        # Each later round was given this one's result, or that of one that was.
        rounds = node.own_parts().rounds
        dropped = [] if finished is None else [round_key(loop.base, loop.number)]
        later = loop.number + 1
        while (key := round_key(loop.base, later)) in rounds:
            dropped.append(key)
            later += 1
        if dropped:
            node.own_parts().drop(dropped)
            void_answers = [] if node.policy.wait is None else [node.name]
            self._board.out.append(Reset(dropped={node.name: dropped}, void_answers=void_answers))
        if node.policy.wait is not None:
            loop.step = "ask"

    @staticmethod
    def _finished_round(node: Node, base: str, number: int) -> Part | None:
        found = node.own_parts().rounds.get(round_key(base, number))
        return found if found is not None and found.error is None else None

    def finished(self, job: Job, loop: Loop, event: Finished, may_retry: bool) -> Finished | None:
        """One of the loop's attempts has ended. If that was its last, gives how the whole loop has."""
        if loop.step == "conclude":
            return replace(event, retryable=loop.retryable, halts_list=loop.halts_list)
        job.node.own_parts().rounds[job.part] = Part(event.execution_id, event.error, event.basis)
        loop.ended, loop.rests = loop.number + 1, NO_BASIS
        has_retries = may_retry and job.failures < job.node.policy.max_retry and job.role != "answer"
        if event.error is None:
            loop.step, loop.result, loop.is_reused = "judge", event.execution_id, False
        elif event.retryable and has_retries:
            job.failures += 1
            self._board.retry(job, job.failures)
            return None
        else:
            loop.step, loop.error = "conclude", event.error
            loop.retryable, loop.halts_list = event.retryable, event.halts_list
        self._board.slots.push(job)
        return None

    def judged(self, job: Job, loop: Loop, event: Evaluated) -> None:
        """`until` has been worked out for a round."""
        repeat = job.node.policy.repeat or {}
        is_last = loop.number + 1 >= repeat["max"]
        if event.error is not None or event.go or is_last:
            loop.step, loop.error, loop.rests = "conclude", event.error, event.basis
            if event.error is None and not event.go and repeat["on_max"] == "fail":
                what = f"`{repeat['until']}` is still false after {count(repeat['max'], 'round')}"
                message = f"{what}; raise repeat.max, or set on_max: accept"
                loop.error = ErrorInfo("exception", "TooManyRounds", message, "", "prompt_issue")
            self._board.slots.push(job)
            return
        loop.step, loop.number, loop.previous, loop.result = "work", loop.number + 1, loop.result, None
        job.failures = 0
        if repeat["delay"] and not loop.is_reused:
            self._board.delay(job, repeat["delay"])
        else:
            self._board.slots.push(job)
