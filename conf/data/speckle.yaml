# Fields of speckle with a true power map, for dedr.
scene: speckle
size: 64 # pixels on each side
snr: [5, 20] # dB per sample: each example draws its own from this range
missing_pulses: 0
