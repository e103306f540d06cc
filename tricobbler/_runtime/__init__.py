"""One attempt: its runtime, access view, deadline and isolation. Nothing here decides what runs next."""
