"""Templates and expressions: which names they use, and their values. Jinja is loaded on first use."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

from tricobbler._base.failures import AttemptFailed
from tricobbler._base.text import BOOLEANS, listing, one_line, quote, suggest
from tricobbler._manifest.template_errors import TemplateError

_MOST_KEYS = 1000
_WORDS = {word: str(flag).lower() for word, flag in BOOLEANS.items() if word not in ("true", "false")}


class Template:
    """A parsed template, or with `is_expression` one expression. Get one from `template` or `expression`."""

    def __init__(self, source: str, is_expression: bool) -> None:
        self.source, self._is_expression = source, is_expression
        self.names: frozenset[str] = frozenset()
        self.paths: frozenset[str] = frozenset()
        """The texts that it gives to `read`, `rows` or `glob` as they are written."""
        self._compiled: Any = None
        if is_expression or is_template(source):
            from tricobbler._manifest import sandbox

            try:
                self._compiled, self.names, self.paths = sandbox.compile_source(source, is_expression)
            except Exception as error:  # Jinja lets RecursionError and SyntaxError out, besides its own.
                refusal = TemplateError(one_line(str(getattr(error, "message", None) or error)).rstrip("."))
                refusal.line = getattr(error, "lineno", None) or 1
                raise refusal from None

    def render(self, values: Mapping[str, Any]) -> Any:
        """The text, or the expression's value. What `values` hold is inserted as it is and never expanded."""
        if self._compiled is None:
            return self.source
        try:
            return self._compiled({name: values[name] for name in self.names if name in values})
        except (TemplateError, AttemptFailed):
            raise
        except Exception as error:
            # Python's own messages often quote the operands, and those are contents.
            is_own = type(error).__module__.startswith("jinja2")
            cause = one_line(str(error)) if is_own or isinstance(error, TypeError) else type(error).__name__
            cause = re.sub(r"(?<=attribute )'(.*)'|(?<=element )(.*)", self._if_written, cause)
            what = f"render the template that uses {listing(sorted(self.names))}"
            if self._is_expression:
                what = f"work out `{one_line(self.source, 100)}`"
            raise TemplateError(f"cannot {what} ({cause}); {self._fix_for(cause, values)}") from None

    def _fix_for(self, cause: str, values: Mapping[str, Any]) -> str:
        """Only a key close to one that the template spells is named, since the others are contents."""
        otherwise = "check the values that it uses"
        missing = re.search(r"has no attribute '(.*)'", cause)
        if missing is None:
            return otherwise
        mappings = (values[name] for name in self.names if isinstance(values.get(name), Mapping))
        keys = [key for mapping in mappings for key in islice(mapping, _MOST_KEYS) if isinstance(key, str)]
        return otherwise if missing[1] in keys else suggest(missing[1], keys, otherwise)

    def _if_written(self, found: re.Match[str]) -> str:
        return found[0] if (found[1] or found[2] or "") in self.source else "(a value from its inputs)"


@lru_cache(maxsize=4096)
def template(source: str) -> Template:
    """Text with `{{ }}` and `{% %}` in it."""
    return Template(source, is_expression=False)


@lru_cache(maxsize=4096)
def expression(source: str) -> Template:
    """One expression, with or without `{{ }}` around it."""
    source = _WORDS.get(source.strip().lower(), source)
    return Template(source.strip()[2:-2] if _is_one_expression(source) else source, is_expression=True)


def typed_template(source: str) -> Template:
    """A template that keeps the value's type when it is nothing but one `{{ expression }}`."""
    return expression(source) if _is_one_expression(source) else template(source)


def _is_one_expression(source: str) -> bool:
    text = source.strip()
    return text.startswith("{{") and text.endswith("}}") and text.count("{{") == 1


def is_template(text: str) -> bool:
    """Whether a text has anything to fill in."""
    return "{{" in text or "{%" in text


def names_in(sources: Iterable[str]) -> frozenset[str]:
    """Every name that these templates use."""
    return frozenset().union(*(template(source).names for source in sources))


def position_of(source: str, message: str) -> tuple[int, int]:
    """The line and the column in a template that a mistake or a warning is about."""
    try:
        template(source)
    except TemplateError as error:
        return error.line, 1
    for name in re.findall(r"'(\w+)'", message):
        if found := re.search(rf"\{{[{{%](?:(?![}}%]\}}).)*?\b({name})\b", source, re.DOTALL):
            before = source[: found.start(1)]
            return before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
    return 1, 1


def mistakes(
    source: str, known: Iterable[str], withheld: Container[str] = (), is_expression: bool = False
) -> Iterator[str]:
    """`what; the fix` for each mistake. `withheld` are inputs that the state's accessibility keeps from it."""
    try:
        names = (expression if is_expression else template)(source).names
    except TemplateError as error:
        fix = "mend it, or wrap literal braces in {% raw %}...{% endraw %}"
        if is_expression:
            fix = "leave out the {{ }} inside it" if "{{" in source else "mend it"
        if is_expression and re.fullmatch(r"[\w./-]*\*[\w./*-]*", source):
            fix = f"for files, write glob({source!r})"
        if "got '='" in str(error):
            fix = "to compare, write =="
        yield f"bad {'expression' if is_expression else 'template'} ({error}); {fix}"
        return
    unknown = sorted(names.difference(known)) if names else []
    if unknown and (odd := [name for name in known if not name.isidentifier() and name in source]):
        yield f"a template cannot spell the name {quote(odd[0])}; rename the input, as in depends_on: {{data: ...}}"
        return
    if unknown and is_expression and re.fullmatch(r"[\w./-]+\.(csv|tsv|jsonl?)", source.strip()):
        yield f"a file's name is no expression; for its records, write rows({source.strip()!r})"
        return
    for name in unknown:
        if name in withheld:
            yield f"the state's accessibility keeps the input {quote(name)} from it; set accessibility: explicit"
        else:
            fix = "add it to depends_on, the state's parameters or master.parameters"
            fix = f"write {_WORDS[name]}, or for text '{name}' in quotes" if name in _WORDS else fix
            yield f"unknown name {quote(name)} in the template; {suggest(name, known, fix)}"
