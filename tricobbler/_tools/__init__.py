"""The tools that an attempt may call: the context tools, Python functions, and those of MCP servers."""
