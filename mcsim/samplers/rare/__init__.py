"""The chance of a rare event in a jump process, with a proposal that is tuned for it.

Read `_tuning.py` first. `_event.py` draws paths, `_pilot.py` reduces them to counts of jumps,
`_factors.py` fits a change of rates to those, and `_tilts.py` makes a model of it.
"""
