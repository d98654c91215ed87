"""A user's own policy: a function of the queues and pairs, or a subclass of `Policy`.

- `interface.py` has what the user sees: `Policy`, `State` and `Decision`.
- `callback.py` is the way from a compiled loop to either kind of policy, and back.
- `checks.py` says why a decision is illegal.
- `functions.py` calls a function, from Python or compiled.
- `agent.py` calls a `Policy`, and `waits.py` finds the waits that it is shown.
"""
