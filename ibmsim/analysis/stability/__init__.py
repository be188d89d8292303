"""What `analyze` finds: equilibria, invasion fitness and the responses of predators. `study` chooses."""
