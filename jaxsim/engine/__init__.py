"""Random numbers, the steps, the driver and the two back ends."""
