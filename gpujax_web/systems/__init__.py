"""The kinds of model: one subclass of ``integrate.system.System`` for each."""
