"""`hsrl process`: raw files to products, in pieces of time that can run anywhere and be resumed."""
