"""From users' files to the input of the companion retrievals, matched in time."""
