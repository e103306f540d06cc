"""`repeat`: rounds of an agent, a body or a question, and what a resume keeps of them."""

import json
import threading
from pathlib import Path

import pytest

from tricobbler import ManifestError, Scheduler, UsageError, Work
from tricobbler.testing import Reply, ScriptedChat

from .chatting import chat_state, every_api
from .support import PATIENCE, cli, context, fail, workflow, write


def loop(until="result >= 3", most=5, name="count", **keys):
    repeat = {"until": until, "max": most} | {key: keys.pop(key) for key in ("on_max", "delay") if key in keys}
    return {"name": name, "repeat": repeat, **keys}


class Counting(list):
    def count(self, previous, iteration):
        self.append(iteration)
        return (previous or 0) + 1


def said(request):
    return [message["content"] for message in request["messages"]]


def test_rounds_go_on_until_the_condition_holds(run):
    rounds = Counting()
    result = run([loop()], [rounds.count])
    assert (result.output, rounds, result.states["count"].attempts) == (3, [0, 1, 2], 3)


def test_max_fails_or_accepts_and_a_resume_does_not_refill_it(run, resume):
    rounds = Counting()
    error = run([loop(most=2)], [rounds.count]).states["count"].error
    assert error.message == "`result >= 3` is still false after 2 rounds; raise repeat.max, or set on_max: accept"
    assert (resume([loop(most=2)], [rounds.count]).status, rounds) == ("partial", [0, 1])
    assert (resume([loop(most=2, on_max="accept")], [rounds.count]).output, rounds) == (2, [0, 1])


def test_editing_until_or_max_keeps_the_finished_rounds(run, resume):
    rounds = Counting()
    run([loop()], [rounds.count])
    outputs = [resume([loop(f"result >= {bar}", 9)], [rounds.count]).output for bar in (5, 2, 6)]
    assert (outputs, rounds) == ([5, 2, 6], [0, 1, 2, 3, 4, 5])
    assert resume([loop("result >= bar", 9)], [rounds.count], parameters={"bar": 1}).output == 1
    assert resume([loop("result >= bar", 9)], [rounds.count], parameters={"bar": 2}).output == 2
    resume([loop("result >= 2")], [rounds.count], redo=["count"])
    assert rounds == [0, 1, 2, 3, 4, 5, 0, 1]


def test_a_stale_or_lost_round_takes_the_later_ones_with_it(run, resume):
    state = loop("iteration == 2", name="text", value="{{ previous or '' }}{{ read(iteration ~ '.txt') }}")
    for number, text in enumerate("abc"):
        write(f"{number}.txt", text)
    assert run([state]).output == "abc"
    write("1.txt", "B")
    result = resume([state])
    assert (result.output, result.states["text"].attempts) == ("aBc", 5)
    last = [entry for entry in context().list_attachments() if entry.get("round") == 2][-1]
    Path(result.run_dir, "attachments", f"{last['execution_id']}.pkl").unlink()
    assert resume([state | {"repeat": {"until": "iteration == 2", "max": 9}}]).states["text"].attempts == 6


def test_check_and_retries_apply_to_each_round_and_finished_rounds_survive(run, resume):
    def count(previous, iteration, runtime):
        calls.append(iteration)
        return -1 if runtime.attempt < (2 if iteration == 2 else 1) else (previous or 0) + 1

    calls, states = [], [loop(check="result > 0", max_retry=1)]
    assert run(states, [count]).states["count"].error.message == "the check `result > 0` is false"
    assert (resume(states, [count]).output, calls) == (3, [0, 0, 1, 1, 2, 2, 2])


def test_each_item_repeats_by_itself(run, resume):
    calls = []

    def count(item, previous):
        calls.append(item)
        return (previous or 0) + 1

    def states(items):
        return [loop("result >= item", 3, for_each=items, allow_failures=True)]

    assert run(states([1, 9, 3]), [count]).output == [1, None, 3]
    assert (resume(states([2, 1, 9, 3]), [count]).output, sorted(calls)) == (
        [2, 1, None, 3],
        [1, 2, 2, 3, 3, 3, 9, 9, 9],
    )


def test_a_delay_holds_no_slot(run):
    has_run = threading.Event()
    states = [loop("result", 9999, name="poll", delay=0.01), "other"]
    assert run(states, {"poll": has_run.is_set, "other": has_run.set}, max_concurrency=1, deadline=PATIENCE).results[
        "poll"
    ]


def test_until_judges_truth_as_when_does(run):
    with ScriptedChat(["Yes", "Perhaps"]) as chat:
        states = [chat_state() | loop("result", name="a"), chat_state(depends_on="a") | loop("result", name="b")]
        result = run(states, {"model": chat.agent()})
    assert (result.results["a"], "until needs true or false" in result.states["b"].error.message) == ("Yes", True)


def test_a_command_gets_the_round(run):
    shell = {"type": "command", "shell": 'echo "$previous+$iteration"'}
    states = [
        loop("iteration == 1", name="shell", agent=shell),
        loop("iteration == 1", name="cat", agent={"type": "command", "command": "cat", "output": "json"}),
    ]
    first = {"previous": None, "iteration": 0}
    assert dict(run(states).results) == {"shell": "null+0+1", "cat": {"previous": first, "iteration": 1}}


def test_a_loop_that_fails_can_be_handled_or_repaired(run):
    states = [
        "seed",
        loop("result > 0", 2, depends_on="seed", value="{{ seed }}", on_failure="seed", max_retry=1),
        loop("false", 1, name="never", value=1, on_failure="rescue"),
        {"name": "rescue", "priority": 1, "value": "{{ feedback[0].message }}"},
    ]
    result = run(states, {"seed": lambda runtime: len(runtime.feedback)})
    assert (result.status, result.results["count"], "still false" in result.output) == ("succeeded", 1, True)


def test_a_supervisor_has_workers_of_its_own_in_each_round(run):
    async def count(runtime, previous):
        [outcome] = await runtime.spawn([Work("worker")])
        return (previous or 0) + outcome.result

    assert (
        run([loop(workers={"agents": "worker", "max_workers": 1})], {"count": count, "worker": lambda: 1}).output == 3
    )


@pytest.mark.parametrize(
    "keys", [{"depends_on": {"previous": "a"}}, {"inputs": {"iteration": 1}}, {"parameters": {"args": {"previous": 1}}}]
)
def test_a_name_that_would_hide_the_rounds_own_is_refused(keys):
    with pytest.raises(ManifestError, match="would hide the round's own"):
        workflow(["a", loop(**keys)])
    with pytest.raises(ManifestError, match="would hide the round's own"):
        workflow([loop(states=[{"name": "a"}, {"name": "b", **keys}])])
    with pytest.raises(ManifestError, match="rename the parameter"):
        workflow([loop()], parameters={"iteration": 1})


@every_api
def test_keep_turns_carries_the_conversation_and_without_it_a_round_gets_what_it_names(run, api):
    kept = chat_state(parameters={"user_prompt": "Round {{ iteration }}.", "keep_turns": True}) | loop(
        "iteration == 1", name="a"
    )
    states = [
        kept,
        chat_state("b", depends_on="a", continue_from="a"),
        chat_state("c", priority=1) | loop("iteration == 1", name="c"),
    ]
    seen = []
    with ScriptedChat(lambda request: seen.append(said(request)) or f"reply {len(seen)}") as chat:
        run(states, {"model": chat.agent(api=api)}).raise_for_status()
    dialogue = ["Round 0.", "reply 1", "Round 1.", "reply 2", "b"]
    assert seen == [dialogue[:1], dialogue[:3], dialogue, ["c"], ["c"]]


def test_a_round_that_runs_again_goes_on_from_the_new_last_round(run, resume):
    inner = [chat_state(parameters={"user_prompt": "Round {{ iteration }}.", "keep_turns": True})]
    states = [loop("iteration == 1", states=inner)]
    with ScriptedChat(["first", Reply(status=400), "second", "again", "last"]) as chat:
        run(states, {"model": chat.agent()})
        resume(states, {"model": chat.agent()})
        assert said(chat.requests[-1])[:3] == ["Round 0.", "first", "Round 1."]
        assert resume(states, {"model": chat.agent()}, redo=["count.0/a"]).output == "last"
    assert (said(chat.requests[-1])[-2:], "second" in said(chat.requests[-1])) == (["again", "Round 1."], False)


def test_a_question_is_asked_in_rounds():
    wait = {"prompt": "Guess {{ iteration }}, after {{ previous }}?", "schema": {"type": "integer"}}
    workflow([loop("result == 3", wait=wait)]).write("workflow.yaml")
    assert "Guess 0, after None?" in cli("run", "--run-id", "run", code=3).stderr
    context().signal("count", 7)
    with pytest.raises(UsageError, match="answered already"):
        context().signal("count", 8)
    assert "Guess 1, after 7?" in cli("resume", code=3).stderr
    context().signal("count", 3)
    assert (cli("resume").stdout, "2 rounds" in cli("status").stdout) == ("3\n", True)


def test_revise_until_i_approve():
    prompt = "{{ previous.notes if previous else 'Write it.' }}"
    inner = [
        chat_state("draft", parameters={"user_prompt": prompt, "keep_turns": True}),
        {"name": "ask", "depends_on": "draft", "wait": {"prompt": "{{ draft }}"}},
    ]
    states = [
        loop("result.notes == 'ok'", name="memo", states=inner, output={"text": "{{ draft }}", "notes": "{{ ask }}"})
    ]
    with ScriptedChat(["long", "short"]) as chat:
        scheduler = Scheduler(workflow(states), {"model": chat.agent()})
        assert scheduler.start().reason == "waiting for an answer to 'memo.0/ask'"
        scheduler.context.signal("memo/ask", "Shorter.")
        assert scheduler.resume().reason == "waiting for an answer to 'memo.1/ask'"
        scheduler.context.signal("memo/ask", "ok")
        assert scheduler.resume().output == {"text": "short", "notes": "ok"}
    assert said(chat.requests[1]) == ["Write it.", "long", "Shorter."]


def test_in_rounds_of_a_body_an_edit_reruns_what_rests_on_it(run, resume):
    calls = []

    def agents(bonus):
        def note(name, value):
            calls.append(name)
            return value

        return {
            "facts": lambda: note("facts", 1),
            "draft": lambda previous: note("draft", (previous or 0) + 1),
            "review": (lambda draft: note("review", draft + 0.5)) if bonus else lambda draft: note("review", draft),
        }

    states = [
        loop("result >= 2", states=[{"name": "facts"}, {"name": "draft"}, {"name": "review", "depends_on": "draft"}])
    ]
    run(states, agents(False))
    calls.clear()
    assert (resume(states, agents(True)).output, calls) == (3, ["review", "draft", "review"])


def test_a_failed_commands_output_reaches_the_handler_of_its_loop_and_of_its_body(run):
    broken = {"type": "command", "shell": "echo 3 tests failed; exit 1"}
    rescue = {"name": "rescue", "priority": 1, "value": "{{ feedback | map(attribute='output') | list }}"}
    states = [
        loop(agent=broken, on_failure="rescue"),
        {"name": "body", "states": [{"name": "a", "agent": broken}], "on_failure": "rescue"},
        rescue,
    ]
    assert run(states).output == ["3 tests failed"] * 2


def test_events_tell_the_round():
    seen = []
    scheduler = Scheduler(workflow([loop("iteration == 1")]), {"count": lambda iteration: iteration or fail()})
    scheduler.on("attempt.finished", lambda event: seen.append((event.details["role"], event.details.get("round"))))
    scheduler.start()
    assert json.dumps(seen) == '[["agent", 0], ["conclude", null]]'
