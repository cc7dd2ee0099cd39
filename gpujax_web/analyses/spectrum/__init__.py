"""``lyapunov_spectrum``: several Lyapunov exponents at once."""
