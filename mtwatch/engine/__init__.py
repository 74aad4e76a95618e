"""Private. The network of stations and what is worked next, with no socket, clock or database."""
