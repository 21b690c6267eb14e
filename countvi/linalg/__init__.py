"""Symmetric matrices with a dense corner and a sparse block, and their factorisations."""
