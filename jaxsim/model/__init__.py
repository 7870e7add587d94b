"""The model: expressions, channels, interventions, outcomes and the two front ends."""
