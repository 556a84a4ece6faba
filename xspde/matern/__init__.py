"""The Matérn field: its finite elements, its fit and its posterior."""
