"""The manifest: frozen values, YAML in and out, and every static check. It never runs or imports an agent."""
