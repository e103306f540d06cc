"""What a newcomer is told after the usual slips, and while a run has gaps."""

import os
import signal

import pytest

from tricobbler import ManifestError, Scheduler
from tricobbler.testing import ScriptedChat

from .support import CLI, cli, cli_json, context, edit, lines_of, started, wait_until, workflow, write

MISTAKES = {
    "{name: x, depends_on: count, when: count = 1, value: 1}": "to compare, write ==",
    "{name: x, for_each: tickets.csv, value: 1}": "write rows('tickets.csv')",
    "{name: x, for_each: [1], when: item > 0, value: 1}": "to pick items, filter the list",
    "{name: x, depends_on: cuont, value: '{{ count }}'}": "did you mean 'count'",
}


@pytest.mark.parametrize("state", MISTAKES)
def test_a_slip_is_reported_once_with_its_fix(state):
    write("workflow.yaml", f"master: {{name: t}}\nstates: [{{name: count, value: 1}}, {state}]")
    with pytest.raises(ManifestError) as refusal:
        Scheduler("workflow.yaml").validate()
    [problem] = refusal.value.problems
    assert MISTAKES[state] in problem


def test_a_parameter_without_its_flag_is_pointed_out():
    workflow([{"name": "a", "value": 1}]).write("workflow.yaml")
    assert "write -p table=" in cli("run", "table=x.csv", code=2).stderr
    assert "write -p table=" in cli("run", "workflow.yaml", "table=x.csv", code=2).stderr
    assert "write -p" not in cli("status", "a", "table=x.csv", code=2).stderr


def test_a_misspelt_column_is_named_and_the_others_are_not(run):
    write("t.csv", "text,salary\nhello,1\n")
    states = [
        {"name": key, "for_each": "rows('t.csv')", "value": f"It is {{{{ item.{key} }}}}"} for key in ("txt", "q")
    ]
    near, far = (state.error.message for state in run(states).states.values())
    assert ("did you mean 'text'?" in near, "did you mean" in far, "salary" in near + far) == (True, False, False)


def test_failed_items_are_told_of_though_the_run_succeeds():
    shell = {"type": "command", "shell": 'test "$item" = a || exit 7'}
    workflow([{"name": "each", "for_each": ["a", "b", "c"], "allow_failures": True, "agent": shell}]).write(
        "workflow.yaml"
    )
    assert "warning: state 'each': 2 of 3" in cli("run", "-q").stderr
    details = cli("status").stdout.partition("2 items: ")[2]
    assert "status 7" in details and "log: " in details


def test_a_body_that_waits_is_not_shown_as_ended(run):
    run([{"name": "body", "states": [{"name": "ask", "wait": {}}]}])
    [attempt] = [each["execution_id"] for each in context().list_attachments() if each["state"] == "body"]
    assert "waits for a state inside it" in cli("show", attempt, code=2).stderr
    assert "status=waiting" in context().get_runtime_log(attempt)[-1]


def test_an_attempt_that_waited_says_so_after_a_crash_and_points_to_the_one_that_went_on(run, resume):
    states = [{"name": "body", "states": [{"name": "ask", "wait": {}}]}]
    folder = run(states).run_dir
    [attempt] = [each["execution_id"] for each in context().list_attachments() if each["state"] == "body"]
    journal, log = folder / "journal.jsonl", folder / "attachments" / f"{attempt}.log"
    journal.write_text(journal.read_text().partition(f'{{"type":"finish","id":"{attempt}"')[0])
    log.write_text(lines_of(log)[0] + "\n")
    assert resume(states).status == "waiting"
    assert "status=waiting" in lines_of(log)[-1]
    cli("signal", "run", "body/ask", "yes")
    last = resume(states).states["body"].execution_id
    assert f"tricobbler show run {last}" in cli("show", attempt, code=2).stderr


def test_items_of_a_killed_run_are_exported_as_interrupted_and_their_cost_is_explained():
    shell = {"type": "command", "shell": 'echo $item >> calls; test $item = a || exec sleep "$(cat pause)"'}
    workflow([{"name": "each", "for_each": ["a", "b"], "agent": shell}], max_concurrency=1).write("workflow.yaml")
    write("pause", "60")
    with started(*CLI, "run", "--run-id", "run") as process:
        wait_until(lambda: len(lines_of("calls")) == 2)
        os.kill(process.pid, signal.SIGKILL)
    assert [row.split(",")[2] for row in cli("export", "each").stdout.splitlines()[1:]] == [
        '"succeeded"',
        '"interrupted"',
    ]
    write("pause", "0")
    cli("run", "--run-id", "whole")
    [each] = cli_json("diff", "run", "whole")["states"]
    assert each["status"] == each["items"]["changed"][0]["status"] == ["interrupted", "succeeded"]
    edit("workflow.yaml", "calls", "others")
    assert "1 item, because its agent's definition changed" in cli("resume", "run").stderr


def test_a_value_set_for_an_item_is_not_dropped_in_silence():
    write("t.csv", "text\none\ntwo\n")
    workflow([{"name": "each", "for_each": "rows('t.csv')", "value": "{{ item.text }}"}]).write("workflow.yaml")
    cli("run")
    cli("resume", "--set", "each.0=mine")
    edit("t.csv", "two", "three")
    assert "set it again" not in cli("resume").stderr
    edit("t.csv", "one", "One")
    assert "what was set for 1 item is not used" in cli("resume").stderr


def test_diff_points_to_the_environment_and_names_the_instances_of_one_run_alone():
    agent = {"type": "chat", "model": "${MODEL}"}
    inner = {"name": "say", "agent": agent, "parameters": {"user_prompt": "{{ item }}"}}
    workflow([{"name": "each", "for_each": "items", "states": [inner]}], {"items": []}).write("workflow.yaml")
    with ScriptedChat(lambda request: "yes") as chat:
        for model, items in (("small", "[a, b]"), ("large", "[a, c, d]")):
            variables = {"MODEL": model, "OPENAI_BASE_URL": chat.base_url, "OPENAI_API_KEY": "none"}
            cli("run", "-p", f"items={items}", env=os.environ | variables)
    shown = cli("diff").stdout
    assert "its agent uses 'MODEL' from the environment" in shown
    assert "only in the first run: 'each.1/say'\n  only in the second run: 'each.1/say'" in shown
