"""The agents of fallback.yaml."""

import json
from pathlib import Path


def load(file):
    return json.loads(Path(file).read_bytes())


def defaults(runtime):
    return {"colour": "blue", "because": runtime.feedback[0].message}


def choose(loaded, fallback):
    return fallback if loaded is None else loaded
