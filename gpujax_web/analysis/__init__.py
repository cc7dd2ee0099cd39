"""The scientific tasks: sweeps and their decision tree, spectra, orbit diagrams, equilibria."""
