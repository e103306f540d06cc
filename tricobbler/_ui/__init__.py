"""`tricobbler ui`: the report's page, served live. It owns no run, never unpickles, and writes only answers."""
