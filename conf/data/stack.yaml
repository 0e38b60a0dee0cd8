# Ground and walls in 24 layers, from eight co-registered images.
scene: stack
size: 16 # pixels on each side
snr: [10, 25] # dB per sample: each example draws its own from this range
missing_pulses: 0
