"""Coding agents, through the Agent Client Protocol."""
