"""What a search recovers of mock and known dwarfs, what chance gives, and what follows."""
