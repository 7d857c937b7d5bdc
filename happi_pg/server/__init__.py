"""The Host inside PL/Python, and what else needs to run there. The only code that touches plpy and ctypes."""
