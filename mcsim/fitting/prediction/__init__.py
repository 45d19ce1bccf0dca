"""What a model expects of rows that it has not seen: forecasts, and residuals.

Read `_forecast.py` first: it adds empty rows to the data, and finds the signal's law there.
"""
