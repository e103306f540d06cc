"""The kinds of agent. They reach the store only through the attempt that they are handed."""
