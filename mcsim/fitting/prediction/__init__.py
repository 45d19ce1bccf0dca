"""What a model expects of rows that it has not seen: forecasts, and residuals.

Read `_forecast.py` first: it adds empty rows to the data, and finds the signal's law there.
`_residuals.py` scores each row under its law given the rows before. That law comes from `_direct`,
or from a filter's `_priors` and a way of seeing in `_filtered`; `_scores` has the arithmetic.
"""
