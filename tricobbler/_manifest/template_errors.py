"""How a template fails."""

from tricobbler._base import limits


class TemplateError(ValueError):
    """A template cannot be parsed or rendered."""

    error_class = "prompt_issue"
    line = 1


def too_large() -> TemplateError:
    """The error for a template that passes the size limit."""
    return TemplateError(
        f"the template would pass the limit of {limits.RENDERED_CHARACTERS:,} characters; pass large data in a file"
    )
