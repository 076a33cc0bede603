"""What old stars look like to Gaia: the population, dust, errors and the Sun's motion."""
