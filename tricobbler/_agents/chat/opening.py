"""What a model is told at the start: the prompts, the inputs that they do not name, images and PDFs, and feedback."""

from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import attrs

from tricobbler._base.conversion import NotData, as_text
from tricobbler._base.failures import failure
from tricobbler._base.media import Media, as_media, take_media
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.text import quote
from tricobbler._manifest import names, templates
from tricobbler._manifest.policies import StatePolicy

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


@attrs.frozen
class Opening:
    """`system` may be empty."""

    system: str
    task: str
    feedback: str
    media: list[Media]


def prompts_of(policy: StatePolicy) -> dict[str, str]:
    """A state's prompt templates, by key."""
    return {key: policy.parameters[key] for key in ("system_prompt", "user_prompt") if key in policy.parameters}


def names_used(policy: StatePolicy) -> frozenset[str]:
    """The names in a state's prompts and `attach`. What they stand for is not sent a second time."""
    return templates.names_in([*prompts_of(policy).values(), *(policy.attach or ())])


def opening_of(attempt: "Attempt", description: str, own_templates: list[str]) -> Opening:
    """It loads inputs and files, and renders. An `args` value that only the agent's own templates name is not sent."""
    policy, used = attempt.policy, names_used(attempt.policy)
    namespace = attempt.namespace
    media = _attached(attempt)
    in_prompts = templates.names_in(prompts_of(policy).values())
    shown: list[Media] = []
    inputs = {name: _with_mentions(value, name, shown) for name, value in attempt.inputs.load().items()}
    own = {*attempt.sources.names, *inputs, *names.settings(policy, EMPTY), *(["index"] if policy.for_each else ())}
    given = {name: _with_mentions(value, name, shown) for name, value in attempt.read_given(in_prompts - own).items()}
    media += [each for each in shown if _is_shown(each, used, in_prompts) and not _is_among(each, media)]

    rendered = {key: namespace.text(text, given | inputs) for key, text in prompts_of(policy).items()}
    system = rendered.get("system_prompt", description)
    parts = [as_text(inputs.pop("task"))] if attempt.record.role == "worker" and "task" in inputs else []
    parts += [rendered["user_prompt"]] if "user_prompt" in rendered else []
    not_sent = {name for name, source in policy.depends_on.items() if policy.continue_from in source.states}
    if policy.repeat is not None and policy.inputs is None:  # A prompt that wants the last round names it.
        not_sent.update(names.ROUND_NAMES)
    for name, value in (names.unused_args(policy, used | templates.names_in(own_templates)) | inputs).items():
        if name not in used and name not in not_sent:
            parts.append(labelled("input", name, _input_text(name, value)))
    if not parts:  # Some servers refuse a conversation without a user's message.
        has_both = policy.description and "system_prompt" in rendered
        system, parts = (system, [policy.description]) if has_both else ("", [system])
    if (schema := policy.parameters.get("return_type")) is not None:
        parts.append(
            f"Give your final answer as JSON, and nothing else, that fits this JSON Schema:\n{as_text(schema)}"
        )
    told = () if "feedback" in used else attempt.feedback
    notes = [labelled("feedback", each.state, "\n".join(filter(None, [each.message, each.output]))) for each in told]
    feedback = "\n\n".join(["These failures are yours to deal with:", *notes]) if notes else ""
    return Opening(system, "\n\n".join(parts), feedback, media)


def _with_mentions(value: Any, name: str, found: list[Media]) -> Any:
    before = len(found)
    replaced = take_media(value, name, found)
    return replaced if len(found) > before else value


def _is_shown(media: Media, used: frozenset[str], in_prompts: frozenset[str]) -> bool:
    """An input that only `attach` names gives what `attach` picks from it, and no more."""
    name = media["name"].partition(".")[0].partition("[")[0]
    return name not in used or name in in_prompts


def _is_among(media: Media, others: list[Media]) -> bool:
    return any(media["data"] == other["data"] for other in others)


def _attached(attempt: "Attempt") -> list[Media]:
    found: list[Media] = []
    for source in attempt.policy.attach or ():
        given, reader = attempt.namespace.paths(source)
        for each in given:
            name = f"attachment {len(found) + 1}"
            if isinstance(each, str | PurePath):
                name, each = PurePath(each).name, attempt.scope.files.data(each, reader)
            if media := as_media(each, name):
                found.append(media)
            else:
                message = (
                    f"attach takes PNG, JPEG, GIF, WebP and PDF, and {quote(name)} is none; put text in the prompt"
                )
                raise failure("exception", "FileError", message, "prompt_issue")
    return found


def _input_text(name: str, value: Any) -> str:
    try:
        return as_text(value)
    except NotData as error:
        error.path = (name, *error.path)
        raise


def labelled(tag: str, name: str, text: str) -> str:
    """A text between tags. It stays whole, so the tag changes if the text could close it."""
    if f"</{tag}>" in text:
        tag = f"{tag}-{digest(text)[:8]}"
    return f"<{tag} name={as_text([name])[1:-1]}>\n{text}\n</{tag}>"
