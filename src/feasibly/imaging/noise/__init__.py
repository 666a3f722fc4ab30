"""Models of the noise, from the data alone. docs/noise.md explains them."""
