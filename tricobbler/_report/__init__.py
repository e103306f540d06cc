"""The HTML report."""

from tricobbler._store.context import AgentContext


def render(context: AgentContext) -> str:
    """The page."""
    raise NotImplementedError
