"""One file for each kind of model, behind the interface of `engine/system.py`."""
