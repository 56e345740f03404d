"""Vector tiles (WVTS), and entities drawn as pictures."""
