"""Three ways to run a program over many cells, and the choice among them (``backends``)."""
