"""Computed tomography: the recipe, and what only it needs."""
