# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A writer and a reviewer take turns until the text is good enough. The writer keeps its conversation.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/review_loop.yaml -p task="a slogan for a bakery"
master:
  name: review_loop
  description: Writes a short text, and improves it until a reviewer is content.
  inputs:
    task: {type: string, default: a slogan for a bakery, description: What to write.}

agents:
  model: {type: chat, model: "${MODEL}"}

states:
  - name: text
    repeat: {until: result.score >= 80, max: 4}
    states:
      - name: draft
        agent_id: model
        parameters:
          user_prompt: "{{ 'Improve it: ' ~ previous.notes if previous else 'Write ' ~ task }}"
          keep_turns: true
      - name: review
        agent_id: model
        depends_on: [draft]
        parameters: {user_prompt: "Score this as {{ task }}.", return_type: {file: data/review.schema.json}}
    output: {text: "{{ draft }}", score: "{{ review.score }}", notes: "{{ review.notes }}"}

output: "{{ text.text }}"
