"""What a search recovers of mock and known dwarfs, and what follows from that."""
