"""Moving domains: tracemesh beside three ways of extending a displacement, written in DOLFINx."""
