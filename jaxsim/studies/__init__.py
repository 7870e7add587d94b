"""Studies made of many ensembles."""
