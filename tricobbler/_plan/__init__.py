"""Every scheduling rule: events in, instructions out. Nothing here awaits, or touches the disk or a clock."""
