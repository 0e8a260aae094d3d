"""Does it pay to follow regimes? A manager refits each year, in a simulated world."""
