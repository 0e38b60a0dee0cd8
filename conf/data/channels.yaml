# Points of one magnitude in two channels, for joint.
scene: channels
size: 32 # pixels on each side
snr: [10, 25] # dB per sample: each example draws its own from this range
missing_pulses: 0.3
