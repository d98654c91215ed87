"""Links that keep pairs from slot to slot, which makes pricing a Markov decision process (MDP).

Read `mdp.py` for the process and `policy_iteration.py` for its solution. `oracle.py` turns that
into a column and a cut, and `enumerated.py` writes the same region out as one LP.
"""
