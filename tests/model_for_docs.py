"""The scripted model that the examples in the docs run on. Its first draft always needs one more round."""

import json

from tricobbler.testing import ToolCall

from .chatting import offered, tool_replies

ADVICE = "Be vivid."
BY_FIELD = {"kind": "billing", "total": 12, "mood": "good"}


def model(request):
    said = json.dumps(request["messages"])
    fields = request.get("response_format", {}).get("json_schema", {}).get("schema", {}).get("properties", {})
    if "score" in fields:
        return {"score": 9 if "A vivid text" in said else 5, "advice": ADVICE}
    if "source" in fields:
        mend = ".lower()" if "AssertionError: Hi-there" in said else ""
        return {"source": f"def slug(text): return text.replace(' ', '-'){mend}"}
    if fields:
        return {name: BY_FIELD[name] for name in fields}
    if "spawn_worker" in offered(request) and not tool_replies(request):
        return [ToolCall("spawn_worker", {"agent_id": "expert", "task": task}) for task in ("Demand?", "Wages?")]
    return "A vivid text." if ADVICE in said else "A text."
