"""`hsrl process`: raw files to products, in chunks of time that can run anywhere and be resumed."""
