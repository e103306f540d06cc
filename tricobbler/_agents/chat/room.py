"""Making room in a conversation that has outgrown its model. The transcript on disk keeps everything."""

from tricobbler._agents.chat.dialects.base import Entry
from tricobbler._tools.toolbox import Toolbox

_SHORTEST = 400
"""A result of fewer characters is hardly longer than what would stand for it."""
_WEIGHT_OF_MEDIA = 4000


class Room:
    """Old tool results give way first. The newest are only shortened, or the model would just ask for them again."""

    def __init__(self, tools: Toolbox) -> None:
        self._tools = tools
        self._kept: dict[str, int] = {}
        """How many characters are left of each result that gave way, by the id of its call."""
        self._fetch: dict[str, str] = {}

    def make(self, entries: list[Entry]) -> bool:
        """Leave out about half of what can go. False if nothing can."""
        last_turn = max((place for place, entry in enumerate(entries) if "call" not in entry), default=0)
        results = [(place, entry) for place, entry in enumerate(entries) if self._weight(entry) > _SHORTEST]
        if old := [entry for place, entry in results if place < last_turn]:
            to_free = sum(self._weight(entry) for _, entry in results) / 2
            for entry in old:
                if to_free > 0:
                    to_free -= self._weight(entry)
                    self._shorten(entry, 0)
        else:
            for _, entry in results:
                self._shorten(entry, min(self._weight(entry), len(entry["message"]["content"])) // 2)
        return bool(results)

    def _weight(self, entry: Entry) -> int:
        if "call" not in entry:
            return 0
        whole = len(entry["message"]["content"]) + _WEIGHT_OF_MEDIA * len(entry.get("media", ()))
        return self._kept.get(entry["message"]["tool_call_id"], whole)

    def _shorten(self, entry: Entry, characters: int) -> None:
        message = entry["message"]
        self._kept[message["tool_call_id"]] = characters
        if message["tool_call_id"] not in self._fetch:
            self._fetch[message["tool_call_id"]] = self._tools.set_aside(message["content"])

    def shrunk(self, entries: list[Entry]) -> list[Entry]:
        """The entries as they are sent."""
        return [self._as_sent(entry) for entry in entries] if self._kept else entries

    def _as_sent(self, entry: Entry) -> Entry:
        message = entry["message"]
        if (kept := self._kept.get(message.get("tool_call_id", ""))) is None:
            return entry
        fetch = f"{self._fetch[message['tool_call_id']]} with offset={kept}"
        note = f"[{'The rest' if kept else 'This result'} was left out to make room. To read it, {fetch}.]"
        return entry | {"message": message | {"content": f"{message['content'][:kept]}\n{note}".lstrip()}, "media": []}
