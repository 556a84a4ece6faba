"""The linear algebra of one Gaussian Matérn model, for each structure of data."""
