# yaml-language-server: $schema=./manifest.schema.json
master:
  name: starter
  inputs: # Give one with: -p text="..."
    text: {type: string, default: the quick brown fox jumps over the lazy dog, description: The text to look at.}

execution:
  cache: true # A new run asks no model what an earlier run has asked.

agents:
  words: {type: function, function: "agents.py:split_words"}
  count: {type: function, function: "agents.py:count_words"}
  longest: {type: function, function: "agents.py:find_longest"}
  report: {type: function, function: "agents.py:write_report"}
  # A model, for a state with agent_id: writer and parameters: {user_prompt: "..."}
  # writer: {type: chat, model: "${MODEL}", base_url: "http://127.0.0.1:11434/v1"}

# A state runs the agent of the same name, and gets its dependencies' results as arguments.
states:
  - name: words
    cache: true # A function is reused only if it says so: here, until its code or its text changes.

  # These two run at the same time.
  - {name: count, depends_on: [words], timeout: 30s}
  - {name: longest, depends_on: [words], timeout: 30s, max_retry: 2}

  - name: report
    depends_on: {total: count, longest: longest}
