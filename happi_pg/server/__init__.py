"""Runs inside PL/Python. The only code that touches plpy."""
