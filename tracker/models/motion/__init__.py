"""How a target moves: one transition, one model of manoeuvres, and height."""
