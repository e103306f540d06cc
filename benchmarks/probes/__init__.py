"""The cases that measure something other than a chain or a fan-out."""
