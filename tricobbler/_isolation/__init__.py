"""The ways of isolating an attempt: a task, a thread, or a killable child process here or on a Dask worker.

    scheduler --socket-- keeper --stdin, stdout, stderr-- child (a command, or a Python function)

A single-threaded fork server forks one keeper for each child. The keeper relays the child's streams as frames over
one socket, and ends the child's process group when it is told to or when that socket closes. So no child outlives the
scheduler, and Dask only has to carry the socket's bytes.
"""
