# What the shipped prior saw: terrain, and also detected images, very bright reflectors, noise and wide apertures.
scene: prior
size: 64 # pixels on each side; some examples are larger
