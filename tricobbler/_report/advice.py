"""What to type next. The commands hold no path of this machine, so they are for the folder that holds the store."""

import shlex

from tricobbler._base.inner_names import Located, every_state
from tricobbler._base.text import printable
from tricobbler._store import layout, outcomes, signals
from tricobbler._store.folder import RunFolder

_MOST_QUESTIONS = 3


def run_argument(folder: RunFolder) -> str:
    """The run, as a command's RUN."""
    store = folder.path.parent.name
    return printable(
        shlex.quote(folder.path.name if store == layout.DEFAULT_STORE else f"./{store}/{folder.path.name}")
    )


def answer_command(folder: RunFolder, located: Located) -> str | None:
    """The command that answers a state, if it can still take an answer."""
    if not signals.is_open(folder, located):
        return None
    name = located.name
    end_of_options = "-- " if name.startswith("-") else ""
    return f"tricobbler signal {end_of_options}{run_argument(folder)} {printable(shlex.quote(name))} ANSWER"


def next_steps(folder: RunFolder, status: str, has_lost_results: bool) -> list[tuple[str, str]]:
    """Each command to type, after what it is for."""
    history, run = folder.history, run_argument(folder)
    answers = [command for each in every_state(history.top) if (command := answer_command(folder, each))]
    steps = [("Answer the question", command) for command in answers[:_MOST_QUESTIONS]]
    if status == "running":
        return steps or [("Follow the run", f"tricobbler logs {run} --follow")]
    if status == "succeeded" and not has_lost_results:
        has_failed_items = any(outcomes.has_failed_items(each.state) for each in every_state(history.top))
        return [("Try the failed items again", f"tricobbler resume {run} --retry-failed")] if has_failed_items else []
    unsure = history.states_to_redo()
    if unsure:
        purpose = "A state that is not idempotent would run again. Check what it did, then resume"
    elif any(history.states[name].status == "failed" for name in history.outline):
        purpose = "Fix the cause, then resume. Finished work is kept"
    else:
        purpose = "Resume. Finished work is kept"
    redo = "".join(f" --redo={printable(shlex.quote(name))}" for name in unsure)
    return [*steps, (purpose, f"tricobbler resume {run}{redo}")]
