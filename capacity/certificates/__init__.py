"""Proofs of a margin that can be saved, and rechecked with no LP solver.

`writing` saves one, and `reading` parses it. `verification` states the proof and checks it. A
`stepwise` network has checks of its own, and `together` reduces the other kind to a switch. For a
switch, `switches` hands each policy and the witness to the check that `kinds` lists for it:

    hardware or method    what a policy serves    why h(weights) is no larger
    one slot              plain, exact            plain, exact
    large switches        window_service          window_bounds       (both use windows)
    stored pairs          stored_service          stored_bounds       (both use stored_links)

Only `plain` and `writing` import the solvers' code.
"""
