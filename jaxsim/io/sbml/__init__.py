"""SBML in and out. Reading needs python-libsbml; writing does not."""
