"""The three protocols. Each turns an `Ask` into its own request, and its own reply into a `Reply`."""

from tricobbler._agents.chat.dialects.base import Dialect
from tricobbler._agents.chat.dialects.chat_completions import ChatCompletions
from tricobbler._agents.chat.dialects.messages import Messages
from tricobbler._agents.chat.dialects.responses import Responses

DIALECTS: dict[str, Dialect] = {
    "chat_completions": ChatCompletions(),
    "responses": Responses(),
    "messages": Messages(),
}
