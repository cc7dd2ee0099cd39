"""The small interfaces of which a ``System`` is made, one for each thing that a caller may need."""
