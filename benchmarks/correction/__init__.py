"""The corrections of `combine`, judged by NUTS on all the data."""
