# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A supervisor: it spawns a batch of workers, waits for all of them, and decides what to try next.
master:
  name: supervisor
  parameters: {below: 200000}

agents:
  count_primes: {type: function, function: "supervisor.py:count_primes"}
  sieve: {type: function, function: "supervisor.py:sieve"}

states:
  - name: count_primes
    workers:
      agents: [sieve]
      max_workers: 20 # In all.
      max_retry: 1 # Repeats of the same work.
      deadline: 1m # For each batch.
      isolation: process
