"""One attempt's life: its inputs, access view, deadline and commit. Nothing here decides what runs next."""
