# Points over 20 dB of amplitude, for point and dictionary.
scene: points
size: 32 # pixels on each side
snr: [10, 25] # dB per sample: each example draws its own from this range
missing_pulses: 0.3
