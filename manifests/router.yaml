# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A model sorts a ticket, one of two branches answers it, and the last state joins them again.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/router.yaml -p ticket='I was charged twice'
master:
  name: router
  inputs:
    ticket: {type: string, description: What the customer wrote.}

agents:
  model: {type: chat, model: "${MODEL}"}

states:
  - name: sort
    agent_id: model
    parameters:
      user_prompt: "Which team should answer this ticket?\n{{ ticket }}"
      return_type: {type: object, required: [team], properties: {team: {enum: [billing, technical]}}}

  - name: billing
    agent_id: model
    description: You answer questions about invoices and refunds.
    depends_on: [sort]
    when: sort.team == 'billing'
    inputs: {ticket: "{{ ticket }}"}

  - name: technical
    agent_id: model
    description: You answer questions about faults in the product.
    depends_on: [sort]
    when: sort.team == 'technical'
    inputs: {ticket: "{{ ticket }}"}

  - name: reply
    depends_on: {answer: {any: [billing, technical]}}
    value: "{{ answer }}\n\nKind regards,\nSupport"

output: {team: "{{ sort.team }}", reply: "{{ reply }}"}
