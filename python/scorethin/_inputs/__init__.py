"""A caller's options and tables, turned into a store of rows and a loss."""
