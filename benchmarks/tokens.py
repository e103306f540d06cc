"""What a request holds beside the user's own words, with default settings: its size against the bare SDK's."""

import json
import tempfile

from tricobbler import Manifest, Scheduler
from tricobbler.testing import ScriptedChat

PROMPT = "Name the capital of France."
SCHEMA = {"type": "object", "required": ["city"], "properties": {"city": {"type": "string"}}}
EARLIER = {"name": "earlier", "value": ["x"]}


def ask(prompt: str = PROMPT, return_type: dict | None = None, **keys: object) -> dict:
    parameters = {"user_prompt": prompt} | ({"return_type": return_type} if return_type else {})
    return {"name": "ask", "agent_id": "model", "parameters": parameters, **keys}


NAMING = ask(PROMPT + "{{ earlier[1:] | join }}", depends_on=["earlier"])
CASES = {
    "A state by itself": [ask()],
    "An item of a list": [EARLIER, ask(PROMPT + "{{ item[1:] }}", depends_on=["earlier"], for_each="earlier")],
    "A state after another, in a body": [{"name": "outer", "states": [EARLIER, NAMING]}],
    "A state after another, which it is offered context tools for": [EARLIER, NAMING],
    f"A state with a `return_type` of {len(json.dumps(SCHEMA))} characters": [ask(return_type=SCHEMA)],
}


def size(body: dict) -> int:
    return len(json.dumps(body, separators=(",", ":")))


def main() -> None:
    print("| The request of | Characters more than the bare SDK sends |\n| --- | --- |")
    for title, states in CASES.items():
        with ScriptedChat([{"city": "Paris"}]) as chat, tempfile.TemporaryDirectory() as store:
            manifest = Manifest.from_dict({"master": {"name": "tokens"}, "states": states})
            Scheduler(manifest, {"model": chat.agent()}, store=store).start().raise_for_status()
        (sent,) = chat.requests
        bare = {"model": sent["model"], "messages": [{"role": "user", "content": PROMPT}]}
        print(f"| {title} | {size(sent) - size(bare):,} |")


if __name__ == "__main__":
    main()
