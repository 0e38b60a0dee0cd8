# Random terrain under random radars, with a true power map, for learned.
scene: terrain
size: 64 # pixels on each side; some examples are larger
