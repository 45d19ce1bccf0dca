"""Forward-reverse estimates over the bridges of a chain in discrete time, or of a jump process.

One half of a bridge is drawn forward from its start and the other in reverse from its end, and a
join pairs the two. Read `_estimator.py` first; `_api.py` holds the public functions, and
`lattice` the halves and the join of a model that moves by jumps.
"""
