"""A term for what each node stores by a sharp law of its own value, as latent heat is stored."""
