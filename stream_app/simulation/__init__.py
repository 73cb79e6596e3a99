"""`slateblend simulate`: a seeded world in which to test the paper's claims."""
