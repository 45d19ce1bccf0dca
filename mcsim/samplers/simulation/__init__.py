"""`simulate`: paths of a signal, and data from a hidden model.

Read `_simulate.py` first. It chooses among the other files by the kind of model. `_like.py`
draws data on the `_design.py` of other data, from a signal that `_tracing.py` gives at the rows, or
`_whole_paths.py` at all times.
"""
