"""Long simulations behind the figures in docs/. `make studies` runs them all."""
