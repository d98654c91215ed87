"""Proved bounds in polynomial time, for groups with too many T-states to visit.

The lower bound comes from *window policies*. Such a policy looks at the links one after another,
keeps at most m live pairs waiting, and as each further pair comes either serves a type or drops a
pair. Its best moves solve a finite-horizon MDP, whose states are the contents of the window.

The upper bound comes from valid inequalities that each have a short proof, their *witness*.

    escalation      the search: cheap policies and cuts first, expensive ones only if needed
    oracle          pricing, from the policies and the cuts below
    frank_wolfe     mixes policies without a master LP, by the quadratic program in least_squares
    policies        window policies; their MDP is in states, and is solved in recursion (width_two
                    is a faster special case); ordering chooses the order of the links
    priority        policies for types that are too large for a window
    counting_cuts, relaxations, hubs        the cuts
    bundles         the group's links and types, as all of these index them
"""
