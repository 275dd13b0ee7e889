"""Atlases, seeds and PINT's templates."""
