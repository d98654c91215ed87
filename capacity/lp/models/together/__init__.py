"""Networks whose routes are swapped all at once: `swapping = "together"`.

A route is served when all its links hold a pair, so it is a request type of a plain switch, the
*route switch*. All that is new is that a request's routes share one queue. With A the 0-1 matrix of
requests by routes, the network's region is A times the route switch's, and

    h(w) = h_routes(Aᵀw).

    routes        the matrix A, and policies of the route switch as policies of the network
    cuts          sums of the route switch's cuts, as cuts of the network
    oracle        pricing, by the oracles of whichever models the route switch needs
    search        what is tried before column generation, where that alone would be slow
    enumerated    the route switch's LP written out, with A applied to its service
"""
