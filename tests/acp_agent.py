"""A coding agent for the tests. It speaks ACP, and plays the turns in script.json, one for each prompt that it gets.

A turn is a list of steps. What it is sent goes to seen.jsonl, and its sessions outlive it in files, as a real one's do.
"""

import json
import os
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

HOME = Path(os.environ.get("AGENT_HOME", "."))
SCRIPT = json.loads((HOME / "script.json").read_text())
CAN = {
    "loadSession": True,
    "mcpCapabilities": {"http": True},
    "promptCapabilities": {"image": True},
} | SCRIPT.get("can", {})


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def note(what, **fields):
    with open(HOME / "seen.jsonl", "a") as seen:
        print(json.dumps({"what": what, "pid": os.getpid(), **fields}), file=seen)


def receive():
    if not (line := sys.stdin.readline()):
        note("end of input")
        if SCRIPT.get("is_deaf"):
            time.sleep(999)
        sys.exit()
    return json.loads(line)


def next_turn():
    for number, turn in enumerate(SCRIPT["turns"]):
        try:
            (HOME / f"turn-{number}").touch(exist_ok=False)
        except FileExistsError:
            continue
        return turn
    raise AssertionError("the script has no turn left")


class Agent:
    def __init__(self):
        self.model, self.servers, self.id, self.calls = "small", [], None, 0
        self.session = {"prompts": [], "dollars": 0}

    def save(self):
        (HOME / f"{self.id}.session").write_text(json.dumps(self.session))

    def update(self, kind, /, **fields):
        send(method="session/update", params={"sessionId": self.id, "update": {"sessionUpdate": kind, **fields}})

    def options(self):
        choices = [
            {"group": "g", "name": "G", "options": [{"value": name, "name": name} for name in ("small", "large")]}
        ]
        option = {"id": "m", "name": "M", "category": "model", "type": "select", "currentValue": self.model}
        return {"configOptions": [option | {"options": choices}]} if SCRIPT.get("has_models", True) else {}

    def handle(self, method, params):
        if method == "initialize":
            ways = [{"id": "web", "name": "Web", "description": "Run agent login"}]
            return {"protocolVersion": SCRIPT.get("version", 1), "agentCapabilities": CAN, "authMethods": ways}
        if method == "session/set_config_option":
            self.model = params["value"]
            return self.options()
        if method == "session/prompt":
            return self.prompt(params["prompt"])
        if SCRIPT.get("wants_log_in"):
            raise LookupError(-32000, "Authentication required")
        self.servers, self.id = params["mcpServers"], params.get("sessionId")
        if self.id and not (HOME / f"{self.id}.session").exists():
            raise LookupError(-32603, "no such session")
        if self.id:
            self.session = json.loads((HOME / f"{self.id}.session").read_text())
        if method == "session/load":
            self.say("an old answer")
        if method in ("session/new", "session/fork"):
            self.id = os.urandom(4).hex()
        self.save()
        note(method, cwd=params["cwd"])
        return {"sessionId": self.id} | self.options()

    def prompt(self, blocks):
        self.session["prompts"].append(blocks[0]["text"])
        self.save()
        note("prompt", prompts=self.session["prompts"], model=self.model, blocks=[block["type"] for block in blocks])
        for name, *arguments in next_turn():
            if reason := getattr(self, name)(*arguments):
                return {"stopReason": reason}
        return {"stopReason": "end_turn", "usage": {"inputTokens": 1, "outputTokens": 1, "totalTokens": 2}}

    # The steps

    def say(self, text):
        for piece in (text[: len(text) // 2], text[len(text) // 2 :]):
            self.update("agent_message_chunk", content={"type": "text", "text": piece})

    def is_allowed(self, kind, title):
        self.calls += 1
        self.update("tool_call", toolCallId=f"call {self.calls}", title=title, kind=kind, rawInput={"path": title})
        kinds = ("allow_always", "reject_once", "allow_once")
        options = [{"optionId": f"id of {kind}", "name": "?", "kind": kind} for kind in kinds]
        asked = {"sessionId": self.id, "toolCall": {"toolCallId": f"call {self.calls}"}, "options": options}
        send(id="p", method="session/request_permission", params=asked)
        return receive()["result"]["outcome"].get("optionId") == "id of allow_once"

    def done(self, text):
        content = [{"type": "content", "content": {"type": "text", "text": text}}]
        self.update("tool_call_update", toolCallId=f"call {self.calls}", status="completed", content=content)

    def write(self, path, text):
        if not self.is_allowed("edit", path):
            return "end_turn"
        Path(path).write_text(text)
        return self.done("written")

    def try_to(self, kind):
        self.is_allowed(kind, "something")

    def call(self, name, arguments):
        assert self.is_allowed("other", f"mcp__tricobbler__{name}")
        [server] = self.servers
        headers = {each["name"]: each["value"] for each in server["headers"]}
        headers |= {"Content-Type": "application/json", "Accept": "application/json, text/event-stream"}
        body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": arguments}}
        with urllib.request.urlopen(urllib.request.Request(server["url"], json.dumps(body).encode(), headers)) as reply:
            text = json.load(reply)["result"]["content"][0]["text"]
        self.done(text)
        self.say(text)

    def blab(self):
        token = self.servers[0]["headers"][0]["value"].removeprefix("Bearer ")
        (HOME / "token").write_text(token)
        print(token, flush=True)
        print(token, file=sys.stderr, flush=True)
        self.is_allowed("read", token)
        self.done(token)
        self.say(f"It is {token}.")

    def junk(self):
        sys.stdout.buffer.write(b'Update available!\n\xff\xfe\n[1]\n{"level": "info"}\n\n')
        print("x" * 2_000_000, file=sys.stderr, flush=True)
        self.update("news_from_the_future", anything=1)
        self.update("agent_thought_chunk", content={"type": "text", "text": "Hmm."})
        send(id=7, method="fs/read_text_file", params={"sessionId": self.id, "path": "/x"})
        assert receive()["error"]["code"] == -32601

    def spend(self, dollars):
        self.session["dollars"] += dollars
        self.save()
        self.update("usage_update", used=100, size=1000, cost={"amount": self.session["dollars"], "currency": "USD"})

    def detach(self):
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        note("grandchild", child=subprocess.Popen(["sleep", "999"], start_new_session=True, **quiet).pid)

    def hang(self):
        note("hanging")
        while True:
            if receive().get("method") == "session/cancel":
                note("cancel")
                if not SCRIPT.get("is_deaf"):
                    return "cancelled"

    def crash(self):
        sys.exit("out of memory")

    def stop(self, reason):
        return reason


if __name__ == "__main__":
    agent = Agent()
    while True:
        message = receive()
        try:
            if "id" in message and "method" in message:
                send(id=message["id"], result=agent.handle(message["method"], message["params"]))
        except LookupError as error:
            send(id=message["id"], error=dict(zip(("code", "message"), error.args)))
