"""Files in and out: model files, SBML, data tables and the presets."""
