"""The steps of the retrieval as plain functions on arrays. They run the same code as the pipeline."""
