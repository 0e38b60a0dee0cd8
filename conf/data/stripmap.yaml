# Points, from raw stripmap echoes.
scene: stripmap
size: 48 # pixels on each side
snr: [0, 15] # dB per sample: each example draws its own from this range
missing_pulses: 0.5
