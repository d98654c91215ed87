"""A network whose nodes keep half-built pairs, under universal Max-Weight.

- `stores.py`: where pairs are kept, and the operations that turn two of them into a longer one.
- `pricing.py`: the cheapest swap tree for each store, given prices for links and nodes.
- `frames.py`: the loop that makes pairs and attempts swaps. Its docstring defines the policy.
- `system.py`: all that as a `System`, which `evidence/` runs and judges.

It shares no code with the linear program, which it is there to check.
"""
