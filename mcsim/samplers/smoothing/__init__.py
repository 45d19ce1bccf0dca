"""The particle smoother: the filter's loop with its particles on record, and a pass backwards.

Read `_smoother.py` first, which holds the public function. `_history.py` records the particles,
`_backward.py` draws paths through them, and `_result.py` summarises those and finds their errors.
"""
