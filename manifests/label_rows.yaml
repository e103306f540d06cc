# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A model labels each row of a table. Add a row and resume: only that row is paid for.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/label_rows.yaml -p table=mine.csv
master:
  name: label_rows
  inputs:
    table: {type: string, format: path, default: data/reviews.csv, description: A table with the columns id and text.}

states:
  - name: label
    agent: {type: chat, model: "${MODEL}"}
    for_each: rows(table)
    max_failures: 5%
    parameters:
      user_prompt: "What is the mood of this review?\n{{ item.text }}"
      return_type: {type: object, required: [mood], properties: {mood: {enum: [good, bad, mixed]}}}

  - name: labelled
    depends_on: [label]
    for_each: zip(rows(table), label)
    value: {id: "{{ item[0].id }}", mood: "{{ item[1].mood if item[1] else none }}"}

output: "{{ labelled }}"
