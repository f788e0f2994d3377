"""Restoring on a GPU through PyTorch, which is imported only once a job is to run there."""
