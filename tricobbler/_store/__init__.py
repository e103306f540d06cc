"""The run folder: journal, logs, attachments and lease. It knows nothing of how agents run."""
