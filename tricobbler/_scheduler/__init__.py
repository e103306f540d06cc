"""The one anyio driver. It obeys the plan and holds no scheduling rule of its own."""
