"""The same two workloads, once for each contender.

`chain` runs `size` steps that each add one to the previous result. `fan_out` runs `size` independent steps that each
add one to their item. Building the graph is off the clock, and so is opening a peer's database and making its tables.
"""
