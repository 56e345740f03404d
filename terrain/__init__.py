"""Terrain: elevation data as pictures, values and quantized mesh (§8.4.3-8.4.6, §8.6)."""
