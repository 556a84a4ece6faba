"""Station tables: reading them as people save them, and writing results as CSV."""
