"""Array numerics for jaxchem. Imports only JAX, and is not part of the public API."""
