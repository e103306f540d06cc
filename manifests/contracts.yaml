# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A pipeline for each contract: take out its terms, then draft and review a memo until that is good enough.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/contracts.yaml
master:
  name: contracts
  inputs:
    folder: {type: string, format: path, default: data/contracts, description: Where the contracts are.}
    bar: {type: integer, default: 80, description: The score that a memo needs.}

execution:
  cache: true # Edit one contract or the memo's prompt, run again, and only that is paid for.

agents:
  model: {type: chat, model: "${MODEL}"}

states:
  - name: contract
    for_each: glob("*.txt", folder)
    states:
      - name: terms
        agent_id: model
        parameters:
          user_prompt: "List the parties and the total.\n{{ read(item) }}"
          return_type: {file: data/terms.schema.json}
        check: result.total >= 0

      - name: memo
        depends_on: [terms]
        repeat: {until: result.score >= bar, max: 3, on_max: accept}
        states:
          - {name: draft, agent_id: model, parameters: {user_prompt: {file: data/memo_prompt.md}}}
          - name: review
            agent_id: model
            depends_on: [draft]
            parameters: {user_prompt: Score this memo., return_type: {file: data/review.schema.json}}
        output: {text: "{{ draft }}", score: "{{ review.score }}", notes: "{{ review.notes }}"}
    output: {file: "{{ item }}", total: "{{ terms.total }}", memo: "{{ memo.text }}"}

output: "{{ contract }}"
