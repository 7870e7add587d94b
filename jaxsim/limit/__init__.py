"""The large-population limit: the ODE, its equilibria and invasion fitness."""
