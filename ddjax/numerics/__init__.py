"""Arrays in JAX and in NumPy: precision, staging, meshes and small linear algebra."""
