"""Sites, meshes, finite-element matrices and projectors."""
