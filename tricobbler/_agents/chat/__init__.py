"""Chat agents: a model behind an OpenAI-compatible server, with a tool loop. `openai` is imported on first use."""
