"""Every size limit, in one place. docs/guarantees.md lists them for users."""

MIB = 1024 * 1024

MANIFEST_BYTES = 32 * MIB
ENV_FILE_BYTES = MIB
NESTING = 64
MANIFEST_VALUES = 3_000_000
"""Values in a manifest once its aliases are expanded."""
MANIFEST_CHARACTERS = 128 * MIB
"""Text in a manifest once its aliases are expanded."""
STATES = 100_000
ITEMS = 1_000_000
DEPTH = 16
"""Bodies and workflows inside each other."""
OPEN_INSTANCES = 1000
"""Of one body or workflow agent at once, unless `max_concurrency` is higher. Parked ones do not count."""
RENDERED_CHARACTERS = 16 * MIB
COMMAND_OUTPUT_BYTES = 64 * MIB
LOGGED_OUTPUT_BYTES = 64 * MIB
TOOL_RESULT_CHARACTERS = 16 * MIB
FILE_BYTES = 256 * MIB
MEDIA_BYTES = 32 * MIB
SKILL_FILES = 2000
SKILL_BYTES = 64 * MIB
PAGE_CHARACTERS = 20_000
RESULT_TEXT_CHARACTERS = MIB
"""How much of a result is also kept as text, for readers that never unpickle."""
ERROR_CHARACTERS = 20_000
FEEDBACK_BYTES = 4000
"""Of the end of a failed command's stdout, and as much of its stderr."""
