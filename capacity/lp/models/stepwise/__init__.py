"""Networks whose nodes keep half-built pairs: the flow LP of Dai, Peng and Win (2020).

Storage is unlimited and perfect, and there is a *store* of pairs between every two nodes. A swap at
node k takes an i–k and a k–j pair, and makes q_k of an i–j pair on average. Rates can be served
exactly when there are rates of swaps at which every store gains what it loses:

    pairs from links + Σ_k q_k·swaps(i, k, j)  ≥  pairs taken by swaps + requests for i–j

The dual puts a price y on each link's pairs and z on each node's swaps. A pair then costs

    c_ij = min(y_ij, min_k (c_ik + c_kj + z_k)/q_k)

and Σ c·λ ≤ Σ y·(mean pairs a slot) + Σ z·max_swaps is a cut.

`stores.py` lists the stores and steps, and `enumerated.py` writes the LP out. `generation.py`
solves it on the few steps that matter, by HiGHS or by `interior_point.py`. `evidence.py`
recomputes both bounds, and `trees.py` turns a solution into swap trees.
"""
