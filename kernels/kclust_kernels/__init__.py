"""Pure jitted array functions. They trust their input and import nothing of `kclust_jax`."""
