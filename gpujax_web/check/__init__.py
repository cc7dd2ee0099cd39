"""`gpujax-web check`: each kernel of this machine against a reference lattice."""
