"""Links that keep pairs in a pool of memories, which is too small for all that they could hold.

Read `divisions.py` for the lower bound and `relaxation.py` for the upper. Both rest on switches
with no pool, which the stored model solves, and `oracle.py` joins them. `search.py` starts each ray
with the quick policies of `one_waiting.py`. For small groups, `stages.py` lists the pool's own MDP,
and `exact.py` solves it.
"""
