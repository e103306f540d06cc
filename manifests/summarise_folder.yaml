# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A model sums up each document in a folder, and then all of them. Edit one and resume: the others are not paid for again.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/summarise_folder.yaml -p folder=docs
master:
  name: summarise_folder
  inputs:
    folder: {type: string, format: path, default: data/notes, description: Where the Markdown files are.}
    words: {type: integer, default: 100, description: The longest that the overview may be.}

agents:
  model: {type: chat, model: "${MODEL}"}

states:
  - name: summaries
    agent_id: model
    for_each: glob("*.md", folder)
    parameters: {user_prompt: {file: data/summary_prompt.md}}

  - name: overview
    agent_id: model
    depends_on: [summaries]
    parameters: {user_prompt: "Combine these summaries in at most {{ words }} words."}
    check: {that: result | wordcount <= words, message: The overview is too long.}

output: "{{ overview }}"
